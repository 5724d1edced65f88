"""Fit a segment's filter, whitening and templates to a sample of its noise, and store them. No Dask."""
