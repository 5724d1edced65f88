"""Formats that name their variables and dimensions: Zarr, NetCDF and xarray objects."""
