"""The one place that decompresses and decodes text files."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from dcur.io.blocks import check_read_size
from dcur.io.location import Location
from dcur.io.options import option

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_COMPRESSIONS |= {b"BZh%d1AY" % level: bz2 for level in range(1, 9)}
_PIECE = 2**20  # the bytes that are scanned at a time
_ENCODING_BYTES = 2**12  # the start of a file that tells its encoding
_SNIFFED_BYTES = 2**16  # the start of a file that tells its format
_SNIFFED_LINES = 50
_MIN_PAIR_SHARE = 0.8  # a file is svmlight if this share of its words are index:value pairs
_LINE_BYTES = 16  # the least that any reader keeps for a line
_SPLIT_BYTES = 32  # for each character of a line, in the strings and lists of its cells
# Other alphabets; Mac, DOS and Polish accents; and UTF-8 in a file that has a stray byte.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[a-z][\x82-\x84\x86-\x8c\x8e\x9f]"
    rb"|[A-Za-z][\x82-\x8c\x8e\x9f\xb3\xb9\xbf][a-z]|[\xc2-\xc5][\x80-\xbf]"
)


@contextmanager
def _decompressed(location: Location) -> Iterator[IO[bytes]]:
    """Open a file to read bytes, through gzip, bzip2 or xz if it starts with their signature."""
    with location.open() as file:
        head = file.read(8)
        file.seek(0)
        codec = next((c for mark, c in _COMPRESSIONS.items() if head.startswith(mark)), None)
        if codec is None:
            yield file
        else:
            with codec.open(file) as stream:
                yield stream


def _marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark shows, or the zero bytes of bare UTF-16."""
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(marks):
            return encoding
    # In UTF-16, Latin text has a zero in most high bytes and in hardly any low byte.
    for high, low, encoding in [(1, 0, "utf-16-le"), (0, 1, "utf-16-be")]:
        if head[high::2].count(0) > len(head) // 4 and head[low::2].count(0) <= len(head) // 50:
            return encoding
    return None


def _count(codes: np.ndarray, mark: str) -> int:
    """Count a character among bytes. A run of spaces counts once, being one delimiter."""
    found = codes == ord(mark)
    return int(np.count_nonzero(found[1:] > found[:-1] if mark == " " else found))


def first_lines(location: Location, encoding: str | None, nbytes: int) -> list[str]:
    """Return the lines in the first ``nbytes`` of a file, replacing what cannot be decoded."""
    with _decompressed(location) as stream:
        head = stream.read(nbytes)
    text = head.decode(_marked_encoding(head[:_ENCODING_BYTES]) or encoding or "utf-8", "replace")
    return io.StringIO(text.lstrip("\ufeff"), newline="").readlines()


class TextFile:
    """A text file whose size is within the limit and whose encoding is settled.

    ``fallback`` decodes a file that is not Unicode, where its words hardly matter. ``costs`` has
    the bytes of memory that reading takes for each occurrence of a character, such as a delimiter.
    """

    def __init__(
        self,
        location: Location,
        encoding: str | None,
        fallback: str | None = None,
        costs: Mapping[str, int] | None = None,
    ) -> None:
        self.location = location
        check_read_size(location, location.size(), "a text file")
        with _decompressed(location) as stream:
            marked = _marked_encoding(stream.read(_ENCODING_BYTES))
        is_utf8 = self._scan({"\n": _LINE_BYTES, **(costs or {})})
        guess = "utf-8" if is_utf8 else fallback
        self.encoding = marked or encoding or guess or self._legacy_encoding()

    def _scan(self, costs: Mapping[str, int]) -> bool:
        """Return whether the file is UTF-8, and refuse one that is broken or too large to parse."""
        decoder = codecs.getincrementaldecoder("utf-8")()
        is_utf8 = True
        size = 0
        needed = 0
        line_length = 0
        with _decompressed(self.location) as stream:
            for piece in itertools.chain(iter(lambda: stream.read(_PIECE), b""), [b""]):
                size += len(piece)
                check_read_size(self.location, size, "the text unpacked so far")
                # Counting is a hundred times faster than parsing up to the limit would be.
                codes = np.frombuffer(piece, np.uint8)
                needed += sum(cost * _count(codes, mark) for mark, cost in costs.items())
                check_read_size(self.location, needed, f"what its first {size:,} bytes hold")
                has_line_end = b"\n" in piece or b"\r" in piece
                line_length = 0 if has_line_end else line_length + len(piece)
                if line_length >= _PIECE:
                    check_read_size(
                        self.location, _SPLIT_BYTES * line_length, "one line, once split"
                    )
                try:
                    decoder.decode(piece if is_utf8 else b"", final=not piece)
                except UnicodeDecodeError:
                    is_utf8 = False
        return is_utf8

    def _legacy_encoding(self) -> str:
        """Return Windows-1252, with a warning, if the file reads as Western European text."""
        example = None
        for number, line in enumerate(self._lines("latin-1"), start=1):
            if line.isascii():
                continue
            raw = line.encode("latin-1")
            if _NOT_WESTERN.search(raw):
                raise self._undecodable("utf-8")
            example = example or (number, re.findall(rb"\w{0,20}[\x80-\xff]+\w{0,20}", raw)[0])
        number, word = example or (1, b"")
        warnings.warn(
            f"{self.location} is not UTF-8, so it is read as Windows-1252: line {number} has "
            f"{word.decode('cp1252')!r}. If that is wrong, give {option('encoding')}.",
            stacklevel=2,
        )
        return "cp1252"

    def lines(self) -> Iterator[str]:
        """Yield the lines with their endings, whichever kind those are."""
        try:
            for line in self._lines(self.encoding):
                # Files that were joined carry marks inside, and DOS ends a file with Ctrl-Z.
                yield line.lstrip("\ufeff").rstrip("\x1a")
        except UnicodeError:
            raise self._undecodable(self.encoding) from None

    def _undecodable(self, encoding: str) -> Exception:
        """Return an error that shows the first line that is not valid in ``encoding``."""
        lines = enumerate(self._lines(encoding, errors="replace"), start=1)
        number, line = next((pair for pair in lines if "\ufffd" in pair[1]), (1, ""))
        start = max(0, line.find("\ufffd") - 10)
        return self.location.error(
            f"line {number} is not valid {encoding} (at {line[start : start + 20].strip()!a}). "
            f"Give its code page with {option('encoding')}, such as cp1252, cp1250, cp1251, "
            "mac_roman, shift_jis or gbk; or correct the line and save the file as UTF-8."
        )

    def _lines(self, encoding: str, errors: str = "strict") -> Iterator[str]:
        with (
            _decompressed(self.location) as stream,
            io.TextIOWrapper(stream, encoding, errors, newline="") as lines,
        ):
            yield from lines


def sniff(location: Location, encoding: str | None) -> str | None:
    """Return the format of a text file from its first lines, or None if it is not text."""
    with _decompressed(location) as stream:
        head = stream.read(_SNIFFED_BYTES)
    text = head.decode(_marked_encoding(head) or encoding or "utf-8", "replace").lstrip("\ufeff")
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        return None
    if text.lstrip().lower().startswith(("%%matrixmarket", "%matrixmarket")):
        return "matrixmarket"
    lines = text.splitlines()[:_SNIFFED_LINES]
    rows = [words for line in lines if (words := line.partition("#")[0].split())]
    pairs = [word for words in rows for word in words[1:]]
    found = [word for word in pairs if re.fullmatch(r"(\d+|qid):[-+.\w]+", word)]
    return "svmlight" if found and len(found) >= _MIN_PAIR_SHARE * len(pairs) else "csv"
