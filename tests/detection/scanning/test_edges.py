"""A scanner has the samples around a burst at hand, however they came."""

import numpy as np
import pytest
from scipy import ndimage, signal

from cablescale.detection.scanning import edges
from cablescale.detection.scanning.scanner import SegmentScanner
from cablescale.pipeline.in_process import calibrate_array
from tests.detection.cables import covers, white

GAPS = (1020, 2501)


@pytest.fixture(scope="module")
def record():
    values, layout = white(120, 40)
    swell = ndimage.gaussian_filter(np.random.default_rng(3).standard_normal(values.shape), (4, 2))
    values = values + 20 * swell / swell.std()
    for first in GAPS:
        values[first : first + 8, 4:24] = 0
    values = signal.sosfiltfilt(signal.butter(4, 0.7, output="sos"), values, axis=0).astype(np.float32)
    return values, calibrate_array(values, layout).segments[0]


def filled_rows(values, calibration, block):
    scanner = SegmentScanner(calibration, 0, 0)
    for first in range(0, len(values), block):
        buffer = values[first : first + block].copy()
        scanner.push(buffer[:, :21], buffer[:, 21:])
        buffer[:] = np.nan  # as a reader uses it again
    return [row for row in scanner.finish().unexamined if "filled" in row.reason]


@pytest.mark.parametrize("block", [37, 1024])
def test_the_same_gaps_are_found_however_the_input_is_cut(record, block):
    whole = filled_rows(*record, 6000)
    assert all(covers(whole, (first + 4) / 50, 100) for first in GAPS)
    assert filled_rows(*record, block) == whole


def test_many_real_bursts_get_few_looks(record, monkeypatch):
    values, calibration = record
    values = values.copy()
    for first in range(3000, 5800, 200):
        values[first : first + 12, 26:34] += 3 * np.cos(2 * np.arange(12))[:, None]
    looks = []
    find_dip = edges.find_dip
    monkeypatch.setattr(edges, "find_dip", lambda *arguments: looks.append(find_dip(*arguments)) or looks[-1])
    assert all(row.end_ns < 55e9 for row in filled_rows(values, calibration, 6000))
    assert 1 <= looks.count(None) <= 6
