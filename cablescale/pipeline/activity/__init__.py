"""The activity map as a Zarr store."""
