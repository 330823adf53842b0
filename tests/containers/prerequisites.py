"""Say what this machine lacks for the tests in containers, before anything is installed or built.

`make test-containers` runs this file first, so it imports only the standard library.
"""

import os
import shutil
import subprocess
import sys

# Each program, and the Debian package that has it.
PACKAGES = {
    "docker": "docker.io",
    "debootstrap": "debootstrap",
    "chromium": "chromium",
    "openssl": "openssl",
    "apt-get": "apt",
    "dpkg-deb": "dpkg",
}


def engine_answers():
    try:
        return subprocess.run(["docker", "info"], capture_output=True, timeout=30).returncode == 0
    except subprocess.TimeoutExpired:
        return False


def complaint():
    """Return a sentence on what is missing and how to get it, or None if nothing is."""
    if missing := [program for program in PACKAGES if not shutil.which(program)]:
        return (
            f"The container tests need {', '.join(missing)} on the PATH. "
            f"On Debian: apt-get install {' '.join(PACKAGES[program] for program in missing)}"
        )
    if os.geteuid() != 0:
        return "The container tests need root, to make a base image with debootstrap."
    if not engine_answers():
        return "The container tests need a running Docker engine, and `docker info` fails."
    return None


if __name__ == "__main__":
    sys.exit(complaint())
