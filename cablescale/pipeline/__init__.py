"""A run: `api` takes the `settings`, `planning` cuts the work, and `stages` hand `tasks` to the `executor`."""

from cablescale.pipeline.executor.environment import ensure_numba_cache

ensure_numba_cache()  # before any module here imports the compiled kernel, on the client and on every worker
