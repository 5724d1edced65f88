"""Zarr stores, version 2 or 3."""
