"""The cluster, and running tasks on it. The only package that imports Dask.

Start at `runner`: it is all that the stages see. `cluster` starts or joins a cluster and gives a `dask_runner`, which
has each worker run `remote.execute`. Local workers are `processes` that run `worker`.
"""
