"""Overlapping ranges of channels, read together, hold what each holds when read alone."""

import numpy as np
import pytest

from tests.archive.stores import dataset, noise, opened

RANGES = [range(12), range(8, 22), range(18, 34), range(20, 24), range(30, 40)]


@pytest.mark.parametrize("descending", [False, True])
@pytest.mark.parametrize("chunks", [(300, 16), (300, 5), (300, 3), (100, 16), (256, 40)])
def test_strips_hold_the_stored_values_and_their_own_holes(chunks, descending, tmp_path):
    truth = noise(900, 40)
    stored = dataset(truth).isel(distance=slice(None, None, -1 if descending else 1))
    stored.to_zarr(tmp_path / "a", encoding={"strain": {"chunks": chunks}}, consolidated=False)
    (tmp_path / "a/strain/c/1/0").write_bytes(b"damaged")
    expected = stored["strain"].to_numpy().copy()
    expected[chunks[0] : 2 * chunks[0], : chunks[1]] = np.nan
    expected = expected[:, ::-1] if descending else expected

    (epoch,) = opened(str(tmp_path / "a")).epochs
    read = [np.full((900, len(channels)), -99.0) for channels in RANGES]
    for strip in epoch.reader(0, 900).strips(0, 900, RANGES):
        values = np.hstack(strip.pieces)
        read[strip.number][strip.first : strip.first + len(values)] = values
        assert bool(strip.holes) == np.isnan(values).any()
    for channels, values in zip(RANGES, read, strict=True):
        np.testing.assert_array_equal(values, expected[:, channels])


@pytest.mark.parametrize(("attributes", "kept"), [({}, "int16"), ({"scale_factor": 0.5}, "float32")])
def test_int16_that_needs_no_conversion_is_not_widened(attributes, kept, tmp_path):
    truth = noise(900, 32)
    stored = dataset(truth).astype("int16")
    stored["strain"].attrs |= attributes
    stored.to_zarr(tmp_path / "a", encoding={"strain": {"chunks": (300, 16)}}, consolidated=False)

    (epoch,) = opened(str(tmp_path / "a")).epochs
    read = np.zeros((900, 2, 16))
    for strip in epoch.reader(0, 900).narrow_strips(0, 900, [range(16), range(16, 32)]):
        (values,) = strip.pieces
        assert values.dtype == kept
        read[strip.first : strip.first + 300, strip.number] = values
    np.testing.assert_array_equal(read.reshape(900, 32), truth.values * attributes.get("scale_factor", 1))
