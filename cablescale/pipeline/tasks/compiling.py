"""Load the compiled kernels. After an install, the processes that share numba's cache compile each pass once."""

import os
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from numba.core import event

from cablescale.core.files.lock import Busy, file_lock
from cablescale.core.layout import Layout
from cablescale.core.options import DetectorOptions
from cablescale.detection.scanning.encoding import encode_bits

_POLL_S = 0.1
_SMALL_CABLE = Layout(50.0, 10 * np.arange(48.0), 10.0, is_rate=False)

Exercise = Callable[[], None]  # runs the kernels of one pass on a little made-up data


def warm_up() -> None:
    """A process compiles whichever pass no other is working on, and then waits for the rest."""
    left = [exercise for exercise in (_filter_a_little, _search_a_little, _fit_a_little) if not _loads(exercise)]
    while left:
        left = [exercise for exercise in left if not _compiles_here(exercise)]
        if left:
            time.sleep(_POLL_S)


def _compiles_here(exercise: Exercise) -> bool:
    """False if another process holds the lock. One that has held it has left the kernels in the cache."""
    path = os.path.join(encode_bits.stats.cache_path, f"{exercise.__name__.strip('_')}.lock")
    with ExitStack() as held:
        try:
            held.enter_context(file_lock(path, path))
        except Busy:
            return False
        except OSError:  # the lock only saves time
            pass
        exercise()
    return True


def _loads(exercise: Exercise) -> bool:
    """Run it, unless that takes a compilation."""
    try:
        with event.install_listener("numba:compile", _Refusal()):
            exercise()
    except _NotCached:
        return False
    return True


class _NotCached(Exception):
    pass


class _Refusal(event.Listener):
    """numba announces a compilation only after it has searched its cache."""

    def __init__(self) -> None:
        self._thread = threading.current_thread()

    def on_start(self, announced: event.Event) -> None:
        is_ours = announced.data["dispatcher"].py_func.__module__.startswith("cablescale")
        if is_ours and threading.current_thread() is self._thread:
            raise _NotCached

    def on_end(self, announced: event.Event) -> None:
        pass


def _filter_a_little() -> None:
    from cablescale.pipeline.in_process import calibrate_array, scan_array

    values = np.random.default_rng(0).standard_normal((2560, len(_SMALL_CABLE.distance_m)), np.float32)
    values[1500:1640, 20:24] *= 9
    scan_array(values, calibrate_array(values, _SMALL_CABLE, DetectorOptions(use_filter=False)))


def _search_a_little() -> None:
    """The map is made up too, so that this need not wait for the kernels of pass 1."""
    from cablescale.calibration.templates import TEMPLATES
    from cablescale.core.bands import degrees_of_freedom
    from cablescale.detection.activity import LAYERS, Activity, encode
    from cablescale.detection.findings import DETECTION_DTYPE
    from cablescale.detection.grid import MapGrid
    from cablescale.detection.searching.lines import compile_following
    from cablescale.detection.searching.search import search_tile
    from cablescale.detection.tile import Tile

    grid = MapGrid(_SMALL_CABLE, [(0, 2560)])
    cells = (grid.rows, len(_SMALL_CABLE.distance_m))
    dof = degrees_of_freedom(_SMALL_CABLE.rate_hz, None)[:, None, None]
    random = np.random.default_rng(0)
    energy = random.chisquare(dof, (len(LAYERS), len(dof), *cells)) / grid.cell_samples
    energy[..., 23:26, 20:24] *= 80
    energy[0, :, 12:14, 4::10] *= 400  # one kernel runs only where several single channels burst
    change = random.standard_normal((len(TEMPLATES), *cells))
    activity = Activity(encode(energy), change.astype(np.float16))
    history = np.zeros((0, len(LAYERS), len(dof), cells[1]), np.uint8)
    search_tile(Tile.of(grid, next(grid.tiles()), None, activity, history, np.zeros(0, DETECTION_DTYPE)))
    compile_following()


def _fit_a_little() -> None:
    from cablescale.sources.wavefronts.aperture import Aperture
    from cablescale.sources.wavefronts.passage import describe
    from cablescale.sources.wavefronts.targets import DetectedEvent

    window = np.random.default_rng(0).standard_normal((256, len(_SMALL_CABLE.distance_m)), np.float32)
    event = DetectedEvent((0.0, 1.0), 0.5, (0.0, 100.0), (5.0, 10.0), _SMALL_CABLE.rate_hz)
    describe(event, Aperture.straight(_SMALL_CABLE.distance_m, _SMALL_CABLE.gauge_m), lambda *_: window)
