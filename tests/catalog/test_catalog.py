import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from matplotlib.dates import date2num
from matplotlib.figure import Figure

from cablescale.catalog.catalog import Catalog, open_catalog
from cablescale.catalog.table import empty_events, parts_parquet_bytes
from cablescale.errors import CablescaleError
from tests.catalog.tables import at, event, events_of, sample_events, write_run


@pytest.fixture
def folder(tmp_path):
    return write_run(tmp_path / "run", sample_events())


@pytest.fixture(scope="module")
def recording():
    times = np.datetime64("2024-03-01T00:00:00", "ns") + np.arange(1000) * np.timedelta64(100, "ms")
    values = np.random.default_rng(0).standard_normal((1000, 60)).astype(np.float32)
    return xr.DataArray(values, {"time": times, "distance": np.arange(60) * 10.0}, name="strain_rate")


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        ({}, "abc"),
        ({"time": ("2024-03-01T00:00:15", "2024-03-01T01:00:35+01:00")}, "ab"),
        ({"time": (60, None)}, "b"),
        ({"time": (None, np.datetime64("2024-03-01T00:00:29"))}, "a"),
        ({"distance": (510, 1500)}, "bc"),
        ({"kind": "moving"}, "b"),
        ({"kind": ["vibration", "sustained"], "min_score": 20}, "a"),
        ({"kind": "instrument"}, ""),
        ({"cable": "south"}, "c"),
        ({"zone": "lane"}, "a"),
    ],
)
def test_select(folder, conditions, expected):
    assert "".join(open_catalog(folder).select(**conditions).to_dataframe()["event_id"]) == expected


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"kind": "moveing"}, "Choose from: cable-wide"),
        ({"cable": "west"}, "Choose from: north, south"),
        ({"time": "2024-03-01"}, "takes a pair"),
        ({"time": ("01/03/2024", None)}, "is not a time"),
        ({"distance": (900, 100)}, "runs backward"),
    ],
)
def test_a_mistaken_selection_is_not_just_empty(folder, conditions, message):
    with pytest.raises(CablescaleError, match=message):
        open_catalog(folder).select(**conditions)


def test_a_url_opens_with_its_coverage(folder):
    catalog = open_catalog(folder.as_uri())
    assert len(catalog) == 3
    assert list(catalog.coverage["end_time"]) == [at(300)]


def test_waveform_comes_from_the_archive_with_the_runs_options(tmp_path, recording):
    recording.assign_coords(distance=recording["distance"] + 7000).to_netcdf(tmp_path / "cable.nc", engine="h5netcdf")
    north = {"source": str(tmp_path / "cable.nc"), "read_options": {"distance_origin": 0}}
    waveform = open_catalog(write_run(tmp_path / "run", sample_events(), **north)).waveform("a", pad_s=1.02, pad_m=20)
    expected = recording.sel(time=slice("2024-03-01T00:00:09.23", "2024-03-01T00:00:21.02"), distance=slice(80, 220))
    xr.testing.assert_equal(waveform, expected)


def test_waveform_of_data_scanned_from_memory_asks_for_the_archive(folder, recording):
    with pytest.raises(CablescaleError, match="archive=path_or_xarray_object"):
        open_catalog(folder).waveform(0)
    with pytest.raises(CablescaleError, match="No event 'z'"):
        open_catalog(folder).waveform("z")
    assert open_catalog(folder, archive=recording).select(cable="south").waveform(0).attrs["event_id"] == "c"


def test_plots_put_things_at_their_time_and_distance(folder, recording):
    catalog = open_catalog(folder, archive=recording)
    ax = catalog.plot(ax=Figure().subplots())
    dots = next(drawn for drawn in ax.collections if drawn.get_label() == "moving")
    np.testing.assert_allclose(dots.get_offsets(), [[date2num(at(60)), 2.0]], rtol=1e-12)
    ax = catalog.plot("a", ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert ax.get_ylim() == pytest.approx((-0.005, 0.405))
    assert Catalog(empty_events()).plot(ax=Figure().subplots()).get_title() == "0 events"


def test_display_is_short_and_names_stay_text():
    catalog = Catalog(events_of(*(event(f"e{n}", n, n + 1, 0, 10, cable="<b>north</b>") for n in range(100))))
    assert repr(catalog).startswith("Catalog of 100 events (100 vibration)")
    assert repr(catalog).endswith("and 88 more")
    for html in (catalog._repr_html_(), catalog.compare(catalog)._repr_html_()):
        assert "&lt;b&gt;north" in html
        assert "<b>north" not in html
    assert repr(Catalog(empty_events())) == "Catalog of 0 events"


def test_an_export_cannot_replace_the_run(folder):
    with pytest.raises(CablescaleError, match="part of the run itself"):
        open_catalog(folder).select(kind="moving").export(folder / ".." / "run" / "events.parquet")
    assert len(open_catalog(folder)) == 3


def test_newer_formats_are_refused(folder):
    stored = pq.read_table(folder / "events.parquet")
    pq.write_table(stored.replace_schema_metadata({"cablescale.format": "2"}), folder / "later.parquet")
    (folder / "run.json").write_text('{"format": 2}')
    for source in (folder, folder / "later.parquet"):
        with pytest.raises(CablescaleError, match=r"format 2.*Upgrade"):
            open_catalog(source)


def test_what_is_not_a_catalog_is_explained(tmp_path):
    (tmp_path / "cut.parquet").write_bytes(b"PAR1 and no more")
    pd.DataFrame({"time": [1]}).to_csv(tmp_path / "other.csv")
    for name, message in {
        "": "run that has finished",
        "cut.parquet": "not a readable",
        "other.csv": "no column",
    }.items():
        with pytest.raises(CablescaleError, match=message):
            open_catalog(tmp_path / name)


def sample_parts():
    rows = [event("a", 12, 13, 100, 110), event("b", 40, 41, 1500, 1510), event("", 45, 46, 9, 9, veto="glitch")]
    return pd.DataFrame(rows).drop(columns="kind")


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        ({"time": (at(42), at(50))}, ["b", ""]),
        ({"distance": (150, 160)}, ["a"]),
        ({"kind": "vibration"}, ["a"]),
        ({"min_score": 21}, ["b"]),
        ({"cable": "south"}, []),
    ],
)
def test_parts_follow_their_events_and_vetoed_ones_the_conditions(conditions, expected):
    catalog = Catalog(sample_events(), parts=sample_parts())
    assert list(catalog.select(**conditions).parts["event_id"]) == expected


def test_parts_are_read_only_if_the_run_wrote_them_and_in_a_known_format(folder):
    path = folder / "parts.parquet"
    path.write_bytes(parts_parquet_bytes(sample_parts()))
    assert open_catalog(folder).parts.empty
    (folder / "run.json").write_text('{"format": 1, "parts": 3}')
    assert list(open_catalog(folder).parts["veto"]) == ["", "", "glitch"]
    with pytest.raises(CablescaleError, match="part of the run"):
        open_catalog(folder).export(path)
    pq.write_table(pq.read_table(path).replace_schema_metadata({"cablescale.format": "2"}), path)
    with pytest.raises(CablescaleError, match="Upgrade cablescale"):
        open_catalog(folder)
