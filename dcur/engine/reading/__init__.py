"""How a task reads its chunks: into kept buffers, past Zarr's pipeline, and ahead of the work."""
