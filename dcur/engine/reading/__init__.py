"""How a task gets a block of a Dask array.

It comes straight from the file (`boxes`), or from the tasks of its chunks (`recipes`). The other
modules make that quick: reused buffers, reading ahead, and Zarr decoded directly.
"""
