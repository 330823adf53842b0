"""The pytest plugin behind `make quick`: the test files share a fixed amount of CPU time.

Each file runs one case of each test before any second case, until its share is spent. What it
leaves goes to the files after it. So the run stays short however many tests there are.
"""

import os
import subprocess
import sys
from collections import Counter

import pytest
from hypothesis import settings

NOT_REACHED = "left to `make test`"
# A slow test takes time from the files after it, so the mathematics goes first.
FIRST = ("tests/linalg/", "tests/methods/", "tests/engine/", "tests/results/", "tests/store/")


def cpu_seconds():
    return sum(os.times()[:4])


def pytest_addoption(parser):
    parser.addoption("--seconds", type=float, default=48, help="CPU time for the whole run")


def pytest_configure(config):
    config.pluginmanager.register(Shares(config.getoption("seconds")))


def pytest_sessionstart():
    settings.register_profile("few", settings(), max_examples=4)
    settings.load_profile("few")


@pytest.fixture(autouse=True, scope="session")
def _no_second_python():
    """Its imports alone would take the shares of many files. A cluster's workers count too."""
    start = subprocess.Popen.__init__

    def unless_python(self, args, *rest, **options):
        if isinstance(args, list | tuple) and args[0] == sys.executable:
            pytest.skip(NOT_REACHED)
        start(self, args, *rest, **options)

    def no_cluster(*args, **options):
        pytest.skip(NOT_REACHED)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subprocess.Popen, "__init__", unless_python)
        patch.setattr("tests.engine.cluster.support.LocalCluster", no_cluster)
        yield


class Shares:
    def __init__(self, seconds):
        self.seconds = seconds
        self.files = set()
        self.deadlines = {}
        self.reached = set()

    def pytest_collection_modifyitems(self, items):
        files, cases, places = {}, Counter(), {}
        for item in items:
            test = item.nodeid.partition("[")[0]
            cases[test] += 1
            file = files.setdefault(item.path, len(files))
            places[item] = not test.startswith(FIRST), file, cases[test]
        items.sort(key=places.get)

    def pytest_collection_finish(self, session):
        self.files = {item.path for item in session.items}

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self, item):
        now = cpu_seconds()
        if item.path not in self.deadlines:
            files_left = len(self.files) - len(self.deadlines)
            self.deadlines[item.path] = now + (self.seconds - now) / files_left
        if now > self.deadlines[item.path]:
            pytest.skip(NOT_REACHED)

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and not report.skipped:
            self.reached.add(report.fspath)

    def pytest_sessionfinish(self, session):
        # There are no deadlines when tests are only listed.
        if session.exitstatus == pytest.ExitCode.OK and self.deadlines and not self.reached:
            session.exitstatus = pytest.ExitCode.NO_TESTS_COLLECTED

    def pytest_terminal_summary(self, terminalreporter):
        line = f"Tests ran from {len(self.reached)} of {len(self.files)} files."
        if len(self.reached) < len(self.files):
            line += " For more, name a part (TESTS=tests/io) or run `make test`."
        terminalreporter.write_line(line)

    def pytest_report_teststatus(self, report):
        if report.skipped and NOT_REACHED in str(report.longrepr):
            return "not reached", "", "NOT REACHED"
        return None
