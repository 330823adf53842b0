"""How tasks read the data.

`source` gives blocks for passes, and `entries` gives scattered entries. A block of a Dask array
comes straight from its file (`boxes`), or from the tasks of its chunks (`input_graph`, `recipes`).
The other modules make that quick: reused buffers, reading ahead, and Zarr decoded directly.
"""
