"""Copying many files into one Zarr store."""
