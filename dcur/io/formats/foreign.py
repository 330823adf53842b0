"""Formats that dcur leaves to their own libraries, and the line of Python that reads each."""

import re
from dataclasses import dataclass

from dcur.io.location import Location


@dataclass(frozen=True)
class ForeignFormat:
    """A format, the ``packages`` that read it, and a ``line`` that sets ``data`` from ``PATH``.

    ``saving`` writes that data as a file for the commands. ``signature`` is a pattern for the
    file's first bytes, and ``suffix`` one for the end of its name.
    """

    name: str
    packages: str
    line: str
    saving: str
    signature: bytes | None = None
    suffix: str | None = None

    def remedy(self, location: Location) -> str:
        """Return how to bring a file of this format in, from Python and for the commands."""
        path = location.url if location.is_local else location.name
        download = "" if location.is_local else "download it, "
        return (
            f"To read it with its own library, {download}pip install {self.packages}, and run "
            f"`{self.line.replace('PATH', repr(path))}`. Then pass data to dcur.cur, or save it "
            f"for the commands with `{self.saving}`."
        )


_SAVE_ARRAY = "import numpy; numpy.save('data.npy', data)"
# A loom file is HDF5, so that reader is the one to meet it.
LOOM = ForeignFormat(
    "loom",
    "loompy",
    "import loompy; data = loompy.connect(PATH, 'r')[:, :]",
    _SAVE_ARRAY,
)
_REFUSED = (
    ForeignFormat(
        "GRIB",
        "cfgrib",
        "import xarray; data = xarray.open_dataset(PATH, engine='cfgrib', chunks={})",
        "data.to_netcdf('data.nc')",
        signature=rb"GRIB",
        suffix=r"\.gri?b[12]?",
    ),
    ForeignFormat(
        "NIfTI",
        "nibabel",
        "import nibabel; data = nibabel.load(PATH).get_fdata()",
        _SAVE_ARRAY,
        signature=rb".{344}n[+i]1\0|.{4}n[+i]2\0",
        suffix=r"\.nii",
    ),
    ForeignFormat(
        "FITS",
        "astropy",
        "from astropy.io import fits; data = fits.getdata(PATH).astype(float)",
        _SAVE_ARRAY,
        signature=rb"SIMPLE  = ",
        suffix=r"\.(fits?|fts)",
    ),
)


def refuse_by_signature(location: Location, head: bytes) -> None:
    """Raise if a file's first bytes are those of a foreign format."""
    for form in _REFUSED:
        if form.signature and re.match(form.signature, head, re.DOTALL):
            raise location.error(f"this is {form.name}. {form.remedy(location)}")


def refuse_by_name(location: Location) -> None:
    """Raise if a file has the name of a foreign format, compressed or not."""
    name = re.sub(r"\.(gz|bz2)$", "", location.name.lower())
    for form in _REFUSED:
        if form.suffix and re.search(f"{form.suffix}$", name):
            raise location.error(f"this is {form.name}. {form.remedy(location)}")
