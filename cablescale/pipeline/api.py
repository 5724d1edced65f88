"""The entry points. A first run starts its workers and then imports the rest, so that the two overlap."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cablescale.pipeline.executor.cluster import Cluster
from cablescale.pipeline.executor.warning_filters import restoring_warning_filters
from cablescale.pipeline.progress import show_progress
from cablescale.pipeline.settings import Cable, ClusterSettings, Settings, located, validate

if TYPE_CHECKING:
    from cablescale.calibration.records import Calibration
    from cablescale.catalog.catalog import Catalog


def scan(
    source: Any, out: str | Path | None = None, *, name: str | None = None, progress: bool = False, **settings: Any
) -> "Catalog":
    """Scan one cable and return its catalog.

    Parameters
    ----------
    source : str, Path, list or xarray object
        The archive: a path, URL or glob, a list of them, or a DataArray or Dataset.
    out : str or Path, optional
        The folder or URL for the catalog, the coverage and the report. A second call takes up any finished work.
        Without it nothing is kept.
    name : str, optional
        The cable's name in the catalog. By default it is named after its archive.
    progress : bool, default False
        Show progress bars.
    **settings
        The options of `cablescale scan`, with underscores. None is needed, and docs/settings.md lists them all. The
        usual ones are:

        - `false_alarms`: false events allowed per 100 km per day; 1 by default.
        - `band`: (low, high) in Hz.
        - `nominal`: (from, to), a quiet stretch to calibrate on, as ISO times or seconds from the start.
        - `route`, `ais`: files that place the events on the chart, and name their vessels.
        - `zones`: a list of `Zone`.
        - `workers`: how many local processes; one for each core by default.
        - `scheduler`: the address of a Dask cluster, or a Dask client or cluster, in place of `workers`.

    Returns
    -------
    Catalog

    Raises
    ------
    CablescaleError
        If a setting cannot be used, or nothing could be scanned.

    Warns
    -----
    RuntimeWarning
        If some data could not be scanned. The catalog's `coverage` says which.

    Examples
    --------
    >>> catalog = cablescale.scan("cable.zarr", out="results", false_alarms=0.1, workers=1)
    >>> list(catalog.events["kind"])
    ['vibration', 'moving']
    """
    cluster = {key: settings.pop(key) for key in ClusterSettings.model_fields if key in settings}
    cable = Cable.of(source, validate(Settings, settings), name)
    return _warning_of_problems(scan_cables([cable], out, validate(ClusterSettings, cluster), progress))


def run(pipeline: str | Path, out: str | Path | None = None, *, progress: bool = False, **cluster: Any) -> "Catalog":
    """Scan the cables of a pipeline file into one catalog.

    Parameters
    ----------
    pipeline : str or Path
        A TOML file with a `[[cable]]` table for each cable, as docs/settings.md describes.
    out : str or Path, optional
        As in `scan`.
    progress : bool, default False
        Show progress bars.
    **cluster
        `workers` or `scheduler`, as in `scan`, and `memory`, the most that one task may need, in GB. They override
        the file's.

    Returns
    -------
    Catalog
        Its column `cable` tells the cables apart.

    Raises
    ------
    CablescaleError
        If the file cannot be used, or no cable could be scanned.

    Warns
    -----
    RuntimeWarning
        If a cable failed, or some data could not be scanned. The catalog's `coverage` says which.

    Examples
    --------
    >>> with open("fleet.toml", "w") as file:
    ...     print('cable = [{ name = "cable", source = "cable.zarr", false_alarms = 0.1 }]', file=file)
    >>> catalog = cablescale.run("fleet.toml", out="results", workers=1)
    >>> len(catalog.select(cable="cable"))
    2
    """
    return _warning_of_problems(run_pipeline(pipeline, out, validate(ClusterSettings, cluster), progress))


def run_pipeline(path: str | Path, out: str | Path | None, overrides: ClusterSettings, progress: bool) -> "Catalog":
    from cablescale.pipeline.pipeline_file import read_pipeline

    cables, cluster = read_pipeline(path)
    given = {key: value for key, value in overrides if value is not None}
    if given.keys() & {"workers", "scheduler"}:
        cluster |= {"workers": None, "scheduler": None}
    return scan_cables(cables, out, validate(ClusterSettings, cluster | given), progress)


@restoring_warning_filters()  # the cluster does so too, but is closed before the outputs are written
def scan_cables(
    cables: Sequence[Cable], out: str | Path | None, settings: ClusterSettings, progress: bool
) -> "Catalog":
    sources = [cable.source for cable in cables]
    is_rerun = out is not None and _may_hold_a_run(located(out))
    with Cluster(settings, sources, may_be_idle=is_rerun) as cluster, show_progress(progress) as bars:
        from cablescale.pipeline.stages.fleet import run_cables

        return run_cables(cables, out, cluster, bars)


def _may_hold_a_run(out: str) -> bool:
    """An object store is not asked, since that takes longer than the workers would gain by an early start."""
    return "://" in out or os.path.exists(os.path.join(out, "run.json"))


def calibrate_cable(
    cable: Cable, out: str | Path, settings: ClusterSettings, progress: bool
) -> tuple[list["Calibration"], list[str], list[str]]:
    """Write the calibration of every epoch to one file. Returns them, with the notes and the problems."""
    with Cluster(settings, [cable.source]) as cluster, show_progress(progress) as bars:
        from cablescale.pipeline.checkpoint.calibration_files import refuse_to_overwrite, write_calibrations
        from cablescale.pipeline.checkpoint.folder import refuse_to_write_into
        from cablescale.pipeline.planning.plan import open_cable
        from cablescale.pipeline.stages.calibrating import calibrate_epochs

        refuse_to_write_into([cable.source], located(out))
        refuse_to_overwrite(located(out))
        plan = open_cable(cable, cluster.map_many)
        problems = calibrate_epochs(plan, cluster.runner, bars)
    calibrations = [epoch.calibration for epoch in plan.epochs if epoch.calibration]
    if not calibrations:
        raise plan.refusal()
    write_calibrations(calibrations, located(out))
    return calibrations, plan.notes, problems


def problems_of(catalog: "Catalog") -> list[str]:
    """Why a run was not complete, a line for each fault."""
    return [
        f"{cable['name']}: {problem}"
        for cable in catalog.run["cables"]
        for problem in ([f"failed: {cable['error']}"] if cable["error"] else cable["problems"])
    ]


def _warning_of_problems(catalog: "Catalog") -> "Catalog":
    for problem in problems_of(catalog):
        warnings.warn(f"{problem} (see the catalog's coverage)", RuntimeWarning, stacklevel=3)
    return catalog
