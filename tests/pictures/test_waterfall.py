"""Pictures from the activity map and its coarse levels."""

import numpy as np
import pytest

from cablescale.pictures.picture import Box
from cablescale.pictures.stored_map import MapUnavailable
from cablescale.pictures.waterfall import draw_waterfall
from tests.pictures.maps import BAND_HZ, SECOND, Scan, noise

ROWS, CHANNELS = 4096, 160


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    energy = noise(ROWS, CHANNELS)
    energy[2, 700, 33] = 100 * energy[2, :, 33].mean()  # one cell, in the noisiest band
    energy[0, 1000:3100, 120:150] *= 2  # faint, and two blocks long
    rng = np.random.default_rng(1)
    for channel in range(5, 110, 15):  # fades of 20 dB, all the time
        for first in range(rng.integers(300), ROWS - 400, 500):
            energy[:, first : first + 400, channel] *= 10 ** (2 * np.hanning(400))
    energy[:, 3500:3503, 50] *= 30  # brief, where the channel may be fading
    return Scan(tmp_path_factory.mktemp("map"), energy).summarise().map


def at(picture, seconds, metres):
    """The levels in these ranges."""
    times = (np.array(seconds) * SECOND - picture.start_ns) / (picture.end_ns - picture.start_ns)
    places = (np.array(metres) - picture.bottom) / (picture.top - picture.bottom)
    rows, columns = (times * picture.pixels.shape[0]).astype(int), (places * picture.pixels.shape[1]).astype(int)
    return picture.values[rows[0] : rows[1] + 1, columns[0] : columns[1] + 1]


@pytest.mark.parametrize("shape", [(4096, 160), (500, 40), (60, 16), (8, 16)])
def test_events_show_at_any_scale_and_noise_and_fading_do_not(stored, shape):
    picture = draw_waterfall([stored], Box(0, ROWS * SECOND, 0, 1590), shape, BAND_HZ)
    assert picture.pixels.shape == shape
    near = np.array([-0.5, 0.5]) * ROWS / shape[0]  # a row of a level may lie across two pixels
    assert 12 < at(picture, 700.5 + near, (330, 330)).max() <= 20
    assert at(picture, 3501.5 + near, (500, 500)).max() > 9
    assert np.median(at(picture, (1100, 3000), (1250, 1400))) == pytest.approx(2, abs=1)
    quiet = at(picture, (1100, 2900), (0, 1050))
    assert np.median(quiet) <= 1 and np.quantile(quiet, 0.99) < 3.5


def test_a_band_shows_only_its_own_events(stored):
    box = Box(690 * SECOND, 710 * SECOND, 300, 400)
    assert draw_waterfall([stored], box, (99, 99), (4, 8)).values.max() > 15
    assert draw_waterfall([stored], box, (99, 99), (8, 32)).values.max() < 4


def test_an_event_stays_on_its_side_of_a_long_gap_and_the_gap_is_blank(tmp_path):
    energy = noise(100 + 128 + 100, 8)
    energy[:, 100:228] = 0
    energy[0, 99, 3] = 100 * energy[0, :99, 3].mean()
    stored = Scan(tmp_path, energy, [(0, 100), (99_900, 100)]).summarise().map
    picture = draw_waterfall([stored], Box(0, 100_000 * SECOND, 0, 70), (100, 8))
    assert picture.values[0, 3] > 15 and np.isnan(picture.values[1:-1]).all() and np.isfinite(picture.values[-1]).all()


def test_the_levels_follow_an_append_a_change_and_a_lost_file(tmp_path):
    energy = noise(65 * 1024 + 77, 2)  # into a second chunk of every level
    Scan(tmp_path, energy[:, :64_000]).summarise(["a"] * 62 + ["short"])
    energy[:, 5000] *= 100
    keys = ["a"] * 4 + ["changed"] + ["a"] * 61
    scan = Scan(tmp_path, energy).summarise(keys)
    assert scan.blocks == [block * 1024 for block in (4, 62, 63, 64, 65)]
    (tmp_path / "map/peak_64/c/0/1/0").unlink()
    assert scan.summarise(keys).blocks == [block * 1024 for block in range(8, 16)]
    assert scan.summarise(keys).blocks == []
    for step in (8, 64, 512):
        expected = np.maximum.reduceat(scan.codes, np.arange(0, energy.shape[1], step), axis=1)
        stored = scan.map.arrays.rectangle(f"peak_{step}", (), range(expected.shape[1]), range(2))
        np.testing.assert_array_equal(stored, expected)


def test_a_damaged_level_is_named_and_is_made_again(tmp_path):
    scan = Scan(tmp_path, noise(2048, 4)).summarise()
    (tmp_path / "map/quiet/c/0/0/0").write_bytes(b"cut short")
    with pytest.raises(MapUnavailable, match="quiet/c/0/0/0 is damaged"):
        draw_waterfall([scan.map], scan.map.extent, (99, 99))
    with pytest.raises(MapUnavailable, match="was damaged"):
        scan.summarise(["key", "changed"])
    assert scan.summarise(["key", "changed"]).blocks == [0, 1024]
    assert np.isfinite(draw_waterfall([scan.map], scan.map.extent, (99, 99)).values).all()
