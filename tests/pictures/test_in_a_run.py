"""The pictures of a real run: stored, found again, and drawn when the archive or the map is gone."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.dates import date2num
from matplotlib.figure import Figure

import cablescale
from cablescale import CablescaleError, Zone
from cablescale.archive.reading.reader import Reader
from cablescale.catalog.plots.images import show_picture
from cablescale.pictures.picture import LEVEL_COLOURS, Picture
from tests.pipeline.recordings import START, recording, seconds, to_store

pytestmark = pytest.mark.slow

BURSTS = [(100, 110, 150), (250, 260, 500)]
FIRST_RELEASE = Path(__file__).parents[1] / "formats/1"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    cablescale.scan(to_store(recording(400, 64, BURSTS), folder / "north.zarr"), folder / "out")
    return folder


def loudest(ax):
    """The second, the metre and the level of the highest pixel."""
    (image,) = ax.images
    levels = image.get_array()
    place, time = np.unravel_index(levels.argmax(), levels.shape)
    left, right, bottom, top = image.get_extent()
    day = left + (time + 0.5) / levels.shape[1] * (right - left)
    return (day - date2num(START)) * 86400, 1000 * (bottom + (place + 0.5) / len(levels) * (top - bottom)), levels.max()


def assert_shows(ax, burst):
    second, metre, level_db = loudest(ax)
    assert burst[0] <= second <= burst[1] + 1 and abs(metre - burst[2]) <= 25 and 12 < level_db < 24


def test_xarray_reads_the_coarse_levels(finished):
    activity = xr.open_zarr(finished / "out/activity.zarr", group="north/epoch_0", chunks=None)
    expected = activity["energy"].sel(layer="single").coarsen(time=8, boundary="pad").max()
    # Where a channel seems to fade by chance, a little is taken off.
    assert (abs(activity["peak_8"].to_numpy() - expected.to_numpy()) < 0.1).mean() > 0.99
    np.testing.assert_array_equal(activity["time_64"], activity["time"][::64])


def test_reruns_with_zones_or_without_the_map_read_no_samples_and_keep_their_pictures(finished, tmp_path, monkeypatch):
    out = shutil.copytree(finished / "out", tmp_path / "out")
    reports = []
    monkeypatch.setattr("cablescale.report.page.render_report", lambda *given: reports.extend(given[2]) or "")
    reads = []
    read = Reader.strips
    monkeypatch.setattr(Reader, "strips", lambda *given, **named: reads.append(given[1:]) or read(*given, **named))
    muted = [Zone(name="surf", start_m=0, end_m=300, mute=True)]
    for zones in ([], muted):
        catalog = cablescale.scan(finished / "north.zarr", out, activity=False, zones=zones)
        report = reports[-1]
        assert not reads
        assert len(catalog) == 2 - len(zones) and not (out / "activity.zarr").exists()
        assert {each.event_id for each in report.close_ups} == set(report.pictures.events)
        assert set(report.pictures.events) == set(catalog.events["event_id"])
        assert all(np.nanmax(picture.values) > 10 for picture in report.pictures.events.values())
        assert report.pictures.overview.pixels.shape == (500, 64)


def test_after_an_append_without_the_map_earlier_events_keep_their_fine_pictures(tmp_path, monkeypatch):
    whole = recording(2600, 16, [(100, 110, 50), (2500, 2510, 100)])
    reports = []
    monkeypatch.setattr("cablescale.report.page.render_report", lambda *given: reports.extend(given[2]) or "")
    store = to_store(whole[:48_000], tmp_path / "north.zarr")
    cablescale.scan(store, tmp_path / "out", activity=False, nominal=(200, 500))
    whole[48_000:].to_dataset().to_zarr(store, append_dim="time", consolidated=False)
    events = cablescale.scan(store, tmp_path / "out", activity=False, nominal=(200, 500)).events
    pictures = reports[-1].pictures
    assert len(events) == len(reports[-1].close_ups) == 2
    for picture in map(pictures.events.get, events["event_id"]):
        assert (picture.end_ns - picture.start_ns) / len(picture.pixels) == pytest.approx(0.8e9)  # one cell
    loud = np.flatnonzero((pictures.overview.values > 9).any(axis=1)) / len(pictures.overview.pixels)
    assert set((loud * 26).round()) == {1, 25}


def test_an_event_is_drawn_from_its_samples_or_else_from_the_map(finished, tmp_path):
    catalog = cablescale.open_catalog(finished / "out")
    event = catalog.events.iloc[1]
    fits = pd.DataFrame({"event_id": event["event_id"], "time": [event["peak_time"]], "range_m": 77.0})
    ax = cablescale.Catalog(catalog.events, run=catalog.run, wavefronts=fits).plot(1)
    titles = [each.get_title().split()[0] for each in ax.figure.axes if each.get_title()]
    assert titles == ["Samples,", "At", "Spectrogram", "Range"]
    assert_shows(ax, BURSTS[1])
    (dot,) = ax.figure.axes[3].collections[0].get_offsets()
    assert dot[1] == 77 and (dot[0] - date2num(START)) * 86400 == pytest.approx(seconds(fits["time"])[0], abs=0.01)

    ax = cablescale.open_catalog(finished / "out", archive=tmp_path / "moved.zarr").plot(1, ax=Figure().subplots())
    assert "Activity" in ax.get_title() and "could not be read" in ax.texts[0].get_text()
    assert_shows(ax, BURSTS[1])


def test_a_range_is_drawn_from_the_map_alone(finished, tmp_path):
    catalog = cablescale.open_catalog(finished / "out", archive=tmp_path / "moved.zarr")
    assert_shows(catalog.plot(time=(0, 200), ax=Figure().subplots()), BURSTS[0])
    ax = catalog.plot(distance=(400, None), band=(5, 10), ax=Figure().subplots())
    assert_shows(ax, BURSTS[1])
    assert ax.get_ylim() == (0.4, 0.63) and ax.get_title() == "1 event on north. Activity, 5\u201310 Hz"


def test_a_run_of_the_first_release_is_drawn_from_its_archive_or_says_what_is_missing(tmp_path):
    catalog = cablescale.open_catalog(FIRST_RELEASE / "run", archive=FIRST_RELEASE / "archive.zarr")
    _, metre, level_db = loudest(catalog.plot(0, ax=Figure().subplots()))
    assert abs(metre - 80) <= 25 and level_db > 10
    assert "kept no activity map" in catalog.plot(ax=Figure().subplots()).texts[0].get_text()
    with pytest.raises(CablescaleError, match=r"(?s)moved\.zarr.*kept no activity map"):
        cablescale.open_catalog(FIRST_RELEASE / "run", archive=tmp_path / "moved.zarr").plot(0)


def test_matplotlib_loses_no_pixel_of_a_picture_larger_than_its_axes():
    pixels = np.ones((3000, 2000), np.uint8)
    pixels[np.arange(37, 3000, 100), np.arange(11, 2000, 67)] = 51
    figure = Figure(figsize=(4, 3))
    ax = figure.subplots()
    show_picture(ax, Picture("", 0, 10**12, 0, 1000, pixels, 25.0))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    left, _, right, _ = ax.get_window_extent().extents.astype(int)
    is_loud = (abs(np.asarray(canvas.buffer_rgba())[:, left:right, :3] / 255 - to_rgb(LEVEL_COLOURS[-1])) < 0.01).all(2)
    assert np.count_nonzero(np.diff(is_loud.any(0).astype(int)) == 1) >= 29  # the frame may cover one at an edge
