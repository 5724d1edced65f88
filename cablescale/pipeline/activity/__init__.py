"""The activity map as a Zarr store.

Start at `chunks`, which cuts and encodes it. `store` holds the files of one epoch, `tree` the groups of a whole run,
and `metadata` describes them for xarray.
"""
