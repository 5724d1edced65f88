import numpy as np

from cablescale.detection.findings import DETECTION_DTYPE
from cablescale.pipeline.stages.detections import DetectionStore
from cablescale.pipeline.tasks.coverage import Stretch


def stored(cells, limit):
    store = DetectionStore(limit)
    for cell, detections in cells:
        store.add(cell, detections)
    return store.take()


def test_a_storm_is_thinned_to_its_strongest_detections_in_any_order_and_calm_tiles_are_spared():
    random, cells = np.random.default_rng(0), []
    for span, count in enumerate([30, 5000, 0, 9000, 700, 3]):
        detections = np.zeros(count, DETECTION_DTYPE)
        detections["start_ns"], detections["score"] = span, random.permutation(count)
        cells.append((Stretch("", 0, 256, span, span + 1), detections))
    detections, thinned = stored(cells, limit=3000)
    assert list(np.bincount(detections["start_ns"])) == [30, 1024, 0, 1024, 700, 3]
    assert detections["score"][detections["start_ns"] == 3].min() == 9000 - 1024
    assert [(row.start_ns, "1,024 strongest" in row.reason) for row in thinned] == [(1, True), (3, True)]
    np.testing.assert_array_equal(stored(cells[::-1], limit=3000)[0], detections)
    assert (len(stored(cells, limit=14_733)[0]), stored(cells, limit=14_733)[1]) == (14_733, [])
