"""The size that a NetCDF 3 header promises, which no library reports."""

import math
from typing import IO

# These are the sizes in bytes of NetCDF's types, by their codes.
_TYPE_SIZES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))


class _ClassicHeader:
    """A cursor over the big-endian fields of a NetCDF 3 header."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.file = file
        self.size = size
        version = file.read(4)[-1]
        self.count_width = 8 if version == 5 else 4
        self.offset_width = 4 if version == 1 else 8

    def integer(self, width: int) -> int:
        self._need(width)
        return int.from_bytes(self.file.read(width), "big")

    def count(self) -> int:
        return self.integer(self.count_width)

    def items(self) -> range:
        """Read the start of a list, and return a range over its items."""
        self.integer(4)  # the tag that says what the list holds
        return range(self.count())

    def skip_values(self, itemsize: int = 1) -> None:
        """Skip a counted run of values, such as a name, with its padding."""
        nbytes = _padded(self.count() * itemsize)
        self._need(nbytes)
        self.file.seek(nbytes, 1)

    def skip_attributes(self) -> None:
        for _ in self.items():
            self.skip_values()
            self.skip_values(_TYPE_SIZES[self.integer(4)])

    def _need(self, nbytes: int) -> None:
        if self.file.tell() + nbytes > self.size:
            raise EOFError(f"it ends inside its header, at byte {self.size:,}")


def _padded(nbytes: int) -> int:
    return nbytes + -nbytes % 4


def declared_size(file: IO[bytes], size: int) -> int:
    """Return where the last value ends, by the classic, 64-bit offset or CDF-5 specification."""
    header = _ClassicHeader(file, size)
    records = header.count()
    lengths = []
    for _ in header.items():
        header.skip_values()
        lengths.append(header.count())
    header.skip_attributes()
    ends = [0]
    per_record = []
    for _ in header.items():
        header.skip_values()
        shape = [lengths[header.count()] for _ in range(header.count())]
        header.skip_attributes()
        nbytes = _TYPE_SIZES[header.integer(4)] * math.prod(length or 1 for length in shape)
        header.count()  # the size that the header gives, which overflows for a large variable
        begin = header.integer(header.offset_width)
        # The record dimension is listed with the length 0.
        if shape[:1] == [0]:
            per_record.append((begin, nbytes))
        else:
            ends.append(begin + nbytes)
    is_streaming = records == 256**header.count_width - 1
    if per_record and records and not is_streaming:
        sizes = [nbytes for _, nbytes in per_record]
        stride = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
        ends += [begin + (records - 1) * stride + nbytes for begin, nbytes in per_record]
    return max(ends)
