"""Keep the characters in a file's labels from steering the terminal."""

import re
from typing import Any, TextIO

# Control characters, and those that break a line or reverse the text after them.
_STEERING = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def escaped(text: object, keep: str = "") -> str:
    """Return the text with control characters spelled as in Python, except those in ``keep``."""
    return _STEERING.sub(lambda c: c[0] if c[0] in keep else ascii(c[0])[1:-1], str(text))


class EscapingStream:
    """Standard output or error, on which only line ends and tabs act."""

    def __init__(self, stream: TextIO) -> None:
        # Rich draws the help and the progress bars. It looks for the real stream by this name.
        self.rich_proxied_file = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self.rich_proxied_file, name)

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            # Typer writes bytes to find out what kind of stream this is.
            raise TypeError(f"write() takes text, not {type(text).__name__}")
        self.rich_proxied_file.write(escaped(text, keep="\n\t"))
        return len(text)

    def writelines(self, lines: Any) -> None:
        self.write("".join(lines))
