"""The compiled loops that turn frames into cells and codes, against NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cablescale.detection.activity import ENERGY_OF_CODE, LOWEST, encode
from cablescale.detection.scanning.cells import STACK_GAIN, Cells
from cablescale.detection.scanning.encoding import encode_cells, encode_changes
from cablescale.filtering.design import ENERGY, LARGEST_STEP, MEAN, MISSING, STEP_ENERGY
from cablescale.filtering.kernels.lanes import pad


@pytest.mark.parametrize(("per_cell", "channels"), [(1, 1), (2, 7), (4, 150)])
def test_cells_are_the_means_of_their_frames(per_cell, channels):
    bands = 3
    frames = np.random.default_rng(channels).random((ENERGY + 2 * bands, 24, channels), np.float32)
    cells = Cells(SimpleNamespace(scale=np.ones(channels), bands=bands, frame_samples=32), per_cell, 24)
    cells.add(pad(frames[:, :16]), 16)
    cells.add(pad(frames[:, 16:]), 8)

    by_cell = frames.reshape(len(frames), -1, per_cell, channels)
    single, stack = frames[ENERGY:].reshape(2, bands, 24, channels)
    assert_array_equal(cells.missing, by_cell[MISSING].max(1))
    assert_array_equal(cells.largest, frames[LARGEST_STEP])
    assert_array_equal(cells.step_energy, frames[STEP_ENERGY])
    assert_allclose(cells.mean, by_cell[MEAN].mean(1), rtol=1e-5)
    assert_allclose(cells.energy, by_cell[ENERGY:].mean(2).reshape(2, bands, -1, channels), rtol=1e-5)
    assert_allclose(cells.broadband, (single + stack / STACK_GAIN)[:-1].sum(0), rtol=1e-5)


def test_codes_are_the_rounded_logarithm():
    energy = np.float32(10 ** np.random.default_rng(0).uniform(-6, 11, (2, 3, 40, 150)))
    energy[0, 0, 5, 10:13] = 0, 1e-40, np.inf
    codes = encode_cells(energy, slice(2, 39), slice(9, 140))
    wrong = codes.astype(int) - encode(energy[..., 2:39, 9:140])
    assert abs(wrong).max() <= 1
    assert np.mean(wrong != 0) < 1e-3  # those on the edge between two codes
    assert_array_equal(codes[0, 0, 3, 1:4], [LOWEST, LOWEST, 255])


def test_changes_are_rounded_as_numpy_does_and_kept_finite():
    largest = np.finfo(np.float16).max
    exact = np.arange(2**16, dtype=np.uint16).view(np.float16).astype(np.float32)
    finite = np.sort(exact[np.isfinite(exact)])
    ties = (finite[1:] + finite[:-1]) / 2
    beyond = np.float32([1e-40, 65520, -1e9, np.inf, -np.inf, np.nan])
    changes = np.concatenate([finite, ties, np.nextafter(ties, np.inf), np.nextafter(ties, -np.inf), beyond])[::-1]
    assert_array_equal(encode_changes(changes), changes.clip(-largest, largest).astype(np.float16))


def test_each_code_is_that_of_its_own_energy():
    codes = encode_cells(ENERGY_OF_CODE.reshape(1, 1, 1, -1), slice(None), slice(LOWEST, None))
    assert_array_equal(codes.ravel(), np.arange(LOWEST, 256))
