"""The cluster, and running tasks on it. The only package that imports Dask."""
