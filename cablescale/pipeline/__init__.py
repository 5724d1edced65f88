"""A run, from its settings to its output folder. Start at `api`, then read `stages`.

api          the entry points, which take the `settings` or a `pipeline_file`
stages/      the course of a run, in the command
planning/    what will be read, and in which tasks
executor/    the Dask cluster that runs the tasks
tasks/       what the workers run
activity/    the activity map as a Zarr store
checkpoint/  the output folder, and the finished work that it keeps
detectors/   the two methods of detection, behind one interface

Each imports only from those below it. `in_process` runs both passes on an array with no cluster, and is the
shortest way to see them.
"""

from cablescale.pipeline.executor.environment import ensure_numba_cache

ensure_numba_cache()  # before any module here imports the compiled kernel, on the client and on every worker
