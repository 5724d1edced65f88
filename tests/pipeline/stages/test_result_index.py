"""The index of an epoch's results must give each budget what the tile's own file would."""

from types import SimpleNamespace

import numpy as np
import pytest

from cablescale.association.associate import worth_keeping
from cablescale.detection.findings import ARRIVAL, SLICE, TRANSIENT, new_detections
from cablescale.pipeline.checkpoint.folder import Folder
from cablescale.pipeline.checkpoint.store import Checkpoints
from cablescale.pipeline.stages.result_index import ResultIndex

CALIBRATION = SimpleNamespace(layout=SimpleNamespace(distance_m=10.0 * np.arange(100)))
HALF_MUTED = np.repeat([np.inf, 10], 50)


def detections(count):
    """With scores from 4 to 12."""
    found = new_detections(count, TRANSIENT)
    found["score"] = np.linspace(4, 12, count)
    found["peak_m"] = np.random.default_rng(0).uniform(0, 990, count)
    found["end_m"] = 990
    found["family"][::7] = ARRIVAL
    found["family"][0] = SLICE
    return found


def index_of(folder, thresholds):
    return ResultIndex(Checkpoints(Folder(folder), "cable"), "key", CALIBRATION, np.broadcast_to(thresholds, 100))


@pytest.mark.parametrize(
    ("count", "before", "after", "serves"),
    [
        (50, 10, 12, True),
        (50, 10, 9, True),
        (50, 10, 8.9, False),
        (50, HALF_MUTED, 10, True),
        (50, 10, HALF_MUTED, True),
        (50, np.inf, 10, False),
        (100, 10, 10, True),  # too many to keep any in reserve
        (100, 10, 9.9, False),
        (1000, 10, 10, False),
    ],
)
def test_an_entry_holds_all_that_other_thresholds_keep_or_does_not_serve(tmp_path, count, before, after, serves):
    tile = detections(count)
    Checkpoints(Folder(tmp_path), "cable").put("a.tile", b"")
    first = index_of(tmp_path, before)
    first.note_tile("a.tile", tile)
    first.save()
    noted = index_of(tmp_path, after).detections("a.tile")
    assert (noted is not None) == serves
    if serves:
        thresholds = np.broadcast_to(after, 100)
        wanted = worth_keeping(tile, CALIBRATION, thresholds)
        assert 0 < len(wanted) <= len(noted) < count
        assert worth_keeping(noted, CALIBRATION, thresholds).tobytes() == wanted.tobytes()
