"""Rasters as rasterio writes and reads them."""

import numpy as np
import rasterio
from rasterio.transform import from_origin

UTM = rasterio.CRS.from_epsg(32610)
GROUND = {"crs": UTM, "transform": from_origin(500_000, 4_000_000, 30, 30)}


def write_raster(path, values, names=None, driver="GTiff", **options):
    count, height, width = values.shape
    options = {"dtype": values.dtype, **GROUND, **options}
    if driver == "GTiff":
        options.setdefault("photometric", "minisblack")
    with rasterio.open(path, "w", driver, width, height, count, **options) as file:
        file.write(values)
        if names:
            file.descriptions = names
    return path


def as_gdal_reads(path):
    with rasterio.open(path) as file:
        values = file.read(masked=True).astype(float).filled(np.nan)
        return values * np.reshape(file.scales, (-1, 1, 1)) + np.reshape(file.offsets, (-1, 1, 1))


def bands_first(scene):
    values = scene.transpose(..., "y", "x").values
    return values.reshape(-1, *values.shape[-2:])
