"""The names of axes and channels in the metadata of the Open Microscopy Environment (OME)."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree

import xarray as xr

from dcur.io.contents import FileContents, FileVariable, as_labels
from dcur.io.tree import GroupTree, join

_FIXED_AXES = ("t", "c", "z", "y", "x")  # OME-Zarr before 0.3 lists none, and always has these


class _ZarrImage(NamedTuple):
    """An image of OME-Zarr. ``levels`` has the paths of its arrays, from finest to coarsest."""

    levels: list[str]
    dims: tuple[str, ...]
    channel_dim: str
    channels: list[str | None]
    is_segmentation: bool


def label_tiff_channels(variable: FileVariable, tiff: Any, series: Any) -> None:
    """Label the channels of a series of a TIFF file in place, if its OME-XML names them."""
    if series.kind != "ome":
        return
    images = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image")
    if len(images) == len(tiff.series):
        images = [image for image, one in zip(images, tiff.series, strict=True) if one is series]
    else:
        # tifffile skips an image that has no planes in the file.
        images = [image for image in images if image.get("Name") == series.name]
    if len(images) == 1:
        names = [channel.get("Name") for channel in images[0].findall("{*}Pixels/{*}Channel")]
        _label_channels(variable, "channel", names)


def label_zarr_images(tree: GroupTree, contents: FileContents) -> None:
    """Name the axes and channels of a store's images in place, and prefer their finest levels."""
    finest = []
    for image in _zarr_images(tree):
        for path in image.levels:
            entry = contents.entries[path]
            entry.load = partial(_load_level, entry.load, image)
            entry.is_data = path == image.levels[0] and not image.is_segmentation
            if entry.is_data:
                finest.append(path)
    if len(finest) == 1:
        contents.default = finest[0]


def _zarr_images(tree: GroupTree) -> Iterator[_ZarrImage]:
    """Yield the images that the groups of a store describe."""
    for group, attrs in tree.groups.items():
        try:
            # Since version 0.5 the metadata has a key of its own.
            images = _images_of(tree, group, attrs.get("ome", attrs))
        except (AttributeError, LookupError, TypeError):
            continue  # most groups are no image, and other conventions use "multiscales" too
        yield from images


def _images_of(tree: GroupTree, group: str, metadata: dict[str, Any]) -> list[_ZarrImage]:
    """Return the images in the metadata of one group."""
    channels = [channel.get("label") for channel in metadata.get("omero", {}).get("channels", ())]
    is_segmentation = "labels" in group.split("/")[:-1]
    images = []
    for pyramid in metadata["multiscales"]:
        paths = [join(group, level["path"]) for level in pyramid["datasets"]]
        listed = pyramid.get("axes", _FIXED_AXES)
        axes = [{"name": axis} if isinstance(axis, str) else axis for axis in listed]
        dims = tuple(str(axis["name"]) for axis in axes)
        channel_dim = next((axis["name"] for axis in axes if axis.get("type") == "channel"), "c")
        # A coarser level must not stand in for a finest one that is lost.
        if paths[0] in tree.arrays:
            levels = [path for path in paths if path in tree.arrays]
            images.append(_ZarrImage(levels, dims, channel_dim, channels, is_segmentation))
    return images


def _load_level(load: Callable[[], FileVariable], image: _ZarrImage) -> FileVariable:
    """Load one level of an image, with the names of its axes and channels."""
    variable = load()
    if len(set(image.dims)) == len(image.dims) == len(variable.dims):
        variable.rename(dict(zip(variable.dims, image.dims, strict=True)))
    _label_channels(variable, image.channel_dim, image.channels)
    return variable


def _label_channels(variable: FileVariable, dim: str, names: Sequence[str | None]) -> None:
    """Label ``dim`` in place, if it has no labels yet and every channel has a name."""
    sizes = dict(zip(variable.dims, variable.blocks.shape, strict=True))
    if sizes.get(dim) == len(names) and all(names):
        variable.coords.setdefault(dim, xr.Variable(dim, as_labels(names)))
