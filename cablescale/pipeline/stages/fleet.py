"""A whole run: every cable on one cluster, into one catalog."""

import queue
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from cablescale.errors import CablescaleError
from cablescale.pictures.stored_map import MapUnavailable
from cablescale.pipeline.activity.tree import MapTree
from cablescale.pipeline.checkpoint.folder import Folder, refuse_to_write_into
from cablescale.pipeline.checkpoint.store import Checkpoints, recall_memo
from cablescale.pipeline.executor.cluster import Cluster, local_workers
from cablescale.pipeline.executor.lazy_runner import LazyRunner
from cablescale.pipeline.executor.remote import explain
from cablescale.pipeline.executor.runner import Runner
from cablescale.pipeline.planning.costs import refuse_what_cannot_fit
from cablescale.pipeline.planning.plan import CablePlan, open_cable
from cablescale.pipeline.progress import Progress
from cablescale.pipeline.settings import Cable, located
from cablescale.pipeline.stages.cable import CableOutcome, scan_cable
from cablescale.pipeline.stages.calibrating import wait_for_a_worker
from cablescale.pipeline.stages.closeups import add_close_ups
from cablescale.pipeline.stages.map_pictures import draw_map_pictures
from cablescale.pipeline.stages.publishing import catalog_of, publish, refuse_foreign_tables
from cablescale.pipeline.stopping import RunStopped
from cablescale.pipeline.tasks.passes import draw_close_up
from cablescale.pipeline.tasks.wavefronts import fit_event
from cablescale.report.data import MapPictures

if TYPE_CHECKING:
    from cablescale.catalog.catalog import Catalog

_MIN_CABLES_AT_ONCE = 3
_MAX_CABLES_AT_ONCE = 8
_OPENING = threading.Lock()  # vendor libraries do not promise to be safe in threads


def run_cables(cables: Sequence[Cable], out: str | Path | None, cluster: Cluster, progress: Progress) -> "Catalog":
    """Raises, and leaves any earlier catalog in place, unless at least one cable could be scanned."""
    started = time.time()
    url = None if out is None else located(out)
    folder = Folder(url) if url else None
    if url:
        refuse_to_write_into([cable.source for cable in cables], url)
    outcomes = [CableOutcome(cable) for cable in cables]
    # A lone cable is opened first, so that a refusal leaves no folder behind.
    plan = _open(outcomes[0], folder, cluster, progress) if len(cables) == 1 else None
    with ExitStack() as stack:
        names = [cable.name for cable in cables]
        if folder:
            tree = MapTree(folder, names)
            stack.enter_context(folder.locked(partial(_refuse_what_is_not_ours, folder, tree, cables)))
        else:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="cablescale-", ignore_cleanup_errors=True))
            tree = MapTree(Folder(scratch), names, temporary=True)
        runner = _runner_of(cluster, progress)
        _scan_all(outcomes, plan, folder, tree, cluster, runner, progress)
        if all(outcome.error for outcome in outcomes):
            errors = [f"{outcome.cable.name}: {outcome.error}" for outcome in outcomes]
            raise CablescaleError(outcomes[0].error if plan else "\n".join(["No cable could be scanned.", *errors]))
        workers = runner.slots
        pictures = _draw(outcomes, folder, runner, progress) if folder else {}
        catalog = catalog_of(outcomes, started, workers, url)
        if folder:
            cluster.close()  # frees the workers' memory for the report
            publish(folder, tree, catalog, outcomes, pictures)
    return catalog


def _runner_of(cluster: Cluster, progress: Progress) -> Runner:
    def start() -> Runner:
        wait_for_a_worker(cluster.runner, progress)
        return cluster.runner

    if not cluster.starts_lazily:
        return start()
    # A new budget may bring a few new events, and these are their tasks.
    return LazyRunner(start, local_workers(cluster.settings), cluster.task_bytes, light=(fit_event, draw_close_up))


def _draw(outcomes: list[CableOutcome], folder: Folder, runner: Runner, progress: Progress) -> dict[str, MapPictures]:
    """The report's pictures. The catalog is complete without them, so what goes wrong here is only noted."""
    pictures = {}
    scanned = [outcome for outcome in outcomes if not outcome.error]
    for outcome in scanned:
        assert outcome.plan is not None
        progress.update(outcome.cable.name, "drawing")
        try:
            with outcome.timing("draw"):
                if drawn := draw_map_pictures(outcome, folder, runner, len(scanned)):
                    pictures[outcome.cable.name] = drawn
        except Exception as error:
            cause = f"{error}." if isinstance(error, MapUnavailable) else explain(error)
            outcome.plan.notes.append(f"The report shows scores, since the activity could not be drawn: {cause}")
    add_close_ups(outcomes, runner)
    for outcome in scanned:
        progress.finish(outcome.cable.name)
    return pictures


def _refuse_what_is_not_ours(folder: Folder, tree: MapTree, cables: Sequence[Cable]) -> None:
    tree.refuse_what_is_not_ours()
    refuse_foreign_tables(folder, has_ais=any(cable.settings.ais for cable in cables))


def _open(outcome: CableOutcome, folder: Folder | None, cluster: Cluster, progress: Progress) -> CablePlan:
    with _OPENING, outcome.timing("open"):
        progress.update(outcome.cable.name, "opening")
        plan = open_cable(outcome.cable, cluster.map_many, recall_memo(folder, outcome.cable.name))
    refuse_what_cannot_fit(plan, cluster.task_bytes)
    return plan


def _scan_all(
    outcomes: list[CableOutcome],
    plan: CablePlan | None,
    folder: Folder | None,
    tree: MapTree,
    cluster: Cluster,
    runner: Runner,
    progress: Progress,
) -> None:
    """A few cables go at once, each in a thread, so that workers have tasks while another is opened or merged."""
    waiting = iter(outcomes)
    ended: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def scan(outcome: CableOutcome) -> None:
        try:
            runner.check()
            opened = plan or _open(outcome, folder, cluster, progress)
            scan_cable(outcome, opened, runner, Checkpoints(folder, outcome.cable.name), tree, progress)
        except RunStopped:
            raise
        except Exception as error:
            outcome.error = explain(error)
        progress.finish(outcome.cable.name, "failed" if outcome.error else "done")

    def work() -> None:
        try:
            for outcome in waiting:
                scan(outcome)
            ended.put(None)
        except BaseException as error:
            ended.put(error)

    count = min(len(outcomes), max(_MIN_CABLES_AT_ONCE, min(runner.slots, _MAX_CABLES_AT_ONCE)))
    threads = [threading.Thread(target=work, daemon=True) for _ in range(count)]
    try:
        for thread in threads:
            thread.start()
        running = len(threads)
        while running:
            with suppress(queue.Empty):  # an endless wait would miss a Ctrl-C that the system gave to another thread
                if error := ended.get(timeout=0.1):
                    raise error
                running -= 1
    except BaseException:
        runner.stop()
        deadline = time.monotonic() + 2  # for a write under way; a thread that is still opening is left to end alone
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(max(deadline - time.monotonic(), 0))
        raise
