"""Close-ups from samples, against what was put into them."""

import numpy as np
import pytest
import xarray as xr

from cablescale.archive.opening import open_archive
from cablescale.pictures import excerpts
from cablescale.pictures.excerpts import plan_close_up
from cablescale.pictures.from_samples import SampleViews, draw_from_samples
from cablescale.pictures.picture import Box
from cablescale.pictures.subject import Subject
from tests.pictures.test_waterfall import at

RATE_HZ = 100
SECOND = 10**9
EVENT = Box(100 * SECOND, 200 * SECOND, 200, 400)


def recording():
    """Noise under swell that is 60 dB stronger, and offsets."""
    time_s = np.arange(300 * RATE_HZ)[:, None] / RATE_HZ
    distance_m = 10.0 * np.arange(64)
    values = np.random.default_rng(0).standard_normal((len(time_s), 64))
    values += 1000 * np.sin(2 * np.pi * (time_s / 10 - distance_m / 150)) + 5 * distance_m
    return time_s, distance_m, values


def views_of(time_s, distance_m, values, subject, name="strain"):
    times = np.rint(time_s[:, 0] * 1e9).astype("datetime64[ns]")
    array = xr.DataArray((1e-9 * values).astype("f4"), {"time": times, "distance": distance_m}, name=name)
    job = plan_close_up(open_archive(array).epochs[0], subject)
    return job, SampleViews.of(draw_from_samples(job))


@pytest.fixture(scope="module")
def ship():
    """A tone of 12 Hz that travels at 1500 m/s, 20 dB over the noise in 10 to 20 Hz; a gap, and a dropout of zeros."""
    time_s, distance_m, values = recording()
    tone = np.sqrt(2 * 100 * 10 / 50) * np.sin(2 * np.pi * 12 * (time_s - distance_m / 1500))
    values += tone * ((time_s >= 100) & (time_s < 200) & (distance_m >= 200) & (distance_m <= 400))
    values[8000:9000, 50:] = 0
    kept = (time_s[:, 0] < 210) | (time_s[:, 0] >= 215)
    return time_s[kept], distance_m, values[kept]


@pytest.mark.parametrize("most_filtered", [1.5e7, 6e5], ids=["whole", "in excerpts"])
def test_a_ship_shows_through_swell_with_its_level_its_frequency_and_its_waves(ship, most_filtered, monkeypatch):
    monkeypatch.setattr(excerpts, "_MOST_FILTERED", most_filtered)
    job, (whole, waves, spectrogram) = views_of(*ship, Subject(EVENT, (10, 20), None))
    assert sum(len(each.samples) for each in job.excerpts) * len(job.channels) <= most_filtered
    assert ("excerpts" in whole.title) == (most_filtered < 1e6)
    assert (whole.start_ns, whole.end_ns, whole.bottom, whole.top) == (75 * SECOND, 225 * SECOND, -5, 605)
    assert np.median(at(whole, (110, 190), (210, 390))) == pytest.approx(19, abs=2)
    for beside in (at(whole, (75, 224), (420, 600)), at(whole, (75, 92), (0, 600))):
        assert np.nanquantile(beside, 0.99) < 5 and np.nanmax(beside) < 10
    assert np.isnan(at(whole, (212, 213), (0, 600))).all() and np.isnan(at(whole, (84, 86), (510, 600))).all()

    hertz = np.geomspace(spectrogram.bottom, spectrogram.top, spectrogram.pixels.shape[1])
    assert hertz[spectrogram.values[180].argmax()] == pytest.approx(12, rel=0.07)
    assert np.nanquantile(spectrogram.values[:, hertz < 8], 0.99) < 6

    time_s = np.linspace(waves.start_ns, waves.end_ns, 2 * len(waves.pixels) + 1)[1::2, None] / 1e9
    tone = np.sin(2 * np.pi * 12 * (time_s - np.arange(200, 401, 10) / 1500))
    assert np.corrcoef(tone.ravel(), waves.values[:, 20:41].ravel())[0, 1] > 0.8


@pytest.mark.parametrize("name", ["strain", "strain_rate"])
def test_a_steady_load_shows_with_its_sign_and_size(name):
    time_s, distance_m, values = recording()
    load = 5000.0 * ((time_s >= 100) & (time_s < 200)) * np.sign(300 - distance_m) * (abs(distance_m - 300) < 60)
    values += load if name == "strain" else RATE_HZ * np.diff(load, axis=0, prepend=0)
    _, (whole, waves, _) = views_of(time_s, distance_m, values, Subject(EVENT, None, "load_on_channel"), name)
    assert whole.is_signed and waves is None
    for seconds, metres, expected in [((130, 170), 270, 5), ((130, 170), 330, -5), ((230, 240), 270, 0)]:
        assert at(whole, seconds, (metres, metres)).mean() * 1e6 == pytest.approx(expected, abs=0.6)
