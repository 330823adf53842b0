"""Saving and loading: the Zarr format, exports, and replacing a store safely."""
