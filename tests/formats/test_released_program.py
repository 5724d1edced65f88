"""A user's program, written from the manual of release 0.1. It passes on that release, and must on every later one.

It uses every public name, method, keyword, command, option, key and column of that manual, and nothing else. Do not
edit it to follow a change of the product: what fails here fails for users too.
"""

import contextlib
import io
import json
import re
import shlex
from importlib.metadata import entry_points
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import LocalCluster
from matplotlib.figure import Figure

import cablescale
from cablescale import CablescaleError, Catalog, Zone, measure_sensitivity, open_catalog

pytestmark = pytest.mark.slow

START = pd.Timestamp("2025-01-01", tz="UTC")
TIME_COLUMNS = ["start_time", "end_time", "peak_time"]
NUMBER_COLUMNS = ["start_m", "end_m", "peak_m", "score", "speed_mps", "latitude", "longitude", "depth_m", "force_n"]
COLUMNS = {"event_id", "cable", "kind", "zone", "test", "cut_short", *TIME_COLUMNS, *NUMBER_COLUMNS}

CLUSTER = "--workers --scheduler"
READING = (
    "--variable --spacing --rate --start --gauge-length --distance-origin --quantity --time-range --distance-range"
)
FITTING = "--nominal --band --segment-length --rho --tension --anchored --test --damping --q --r --window --alpha"
FITTING += " --scheme"
DETECTION = f"{FITTING} --calibration --false-alarms --route --zone"
OPTIONS = {
    "demo": f"--out --quiet {CLUSTER}",
    "scan": f"--out --name --quiet --memory {DETECTION} {READING} {CLUSTER}",
    "run": f"--out --quiet --memory {CLUSTER}",
    "calibrate": f"--out --quiet --memory {FITTING} {READING} {CLUSTER}",
    "inspect": f"--json --workers --memory {DETECTION} {READING}",
    "ingest": f"--out --quiet {READING} {CLUSTER}",
    "simulate": "--out --quiet",
    "export": "--to",
}

NORTH = """
length_m = 960
duration_s = 100
rate_hz = 50
waves = { amplitude = 3, anchored = true }
event = [
    { kind = "sustained", start_s = 50, duration_s = 10, position_m = 305, force_n = 0.02 },
    { kind = "vibration", start_s = 80, duration_s = 5, position_m = 700, amplitude = 8 },
]
"""
ROUTE = "distance_m,latitude,longitude,depth_m\n0,54,8,10\n1000,54.009,8,20\n"
EVERY_SCENARIO_KEY = """
length_m = 200
spacing_m = 5
duration_s = 10
rate_hz = 50
gauge_m = 10
quantity = "strain_rate"
start = 2024-06-01T12:00:00Z
seed = 3
coupling_spread = 0.1
drift = 1.2
waves = { amplitude = 2, density = 15, tension = 40000, damping = 800, anchored = false, refinement = 2 }
noise = { level = 2e-9, correlation = 0.2, tail_dof = 5, spread = 0.1 }
swell = { amplitude = 2, period_s = 8, wavelength_m = 100 }
tone = [{ amplitude = 1, frequency_hz = 7, position_m = 50, width_m = 20 }]
event = [
    { kind = "sustained", start_s = 1, duration_s = 2, position_m = 50, force_n = 0.01 },
    { kind = "vibration", start_s = 2, duration_s = 2, position_m = 90, amplitude = 3, width_m = 20, band_hz = [2, 9] },
    { kind = "moving", start_s = 3, duration_s = 4, position_m = 150, speed_mps = -10, amplitude = 3, force_n = 0.01 },
    { kind = "cable-wide", start_s = 4, duration_s = 3, position_m = 0, speed_mps = 3000, amplitude = 5 },
]
fault = [
    { kind = "dead", position_m = 20, width_m = 10 },
    { kind = "missing", start_s = 9, duration_s = 0.5 },
    { kind = "loud", position_m = 120, amplitude = 10 },
    { kind = "spike", position_m = 160, start_s = 7 },
    { kind = "step", position_m = 180, start_s = 8 },
]
"""
EVERY_PIPELINE_KEY = """
workers = 8
memory = 2

[defaults]
false_alarms = 0.5

[[cable]]
name = "saved"
source = "north.zarr"
calibration = "north.calibration"
route = "route.csv"
zones = [{ name = "lane", start_m = 600, end_m = 800, false_alarms = 0.1 }]

[[cable]]
name = "bare"
source = ["bare.nc"]
variable = "samples"
spacing = 10
rate = 50
start = "2025-01-01T00:00:00Z"
gauge_length = 10
distance_origin = 1000
quantity = "strain"
time_range = [0, 95]
distance_range = [1100, 1900]
nominal = [0, 45]
band = [1, 20]
segment_length = 480

[[cable.zone]]
name = "surf"
start_m = 1000
end_m = 1500
mute = true

[[cable]]
name = "paper"
source = "north.zarr"
time_range = [45, 65]
false_alarms = 1
test = "paper"
rho = 10
tension = 400000
anchored = true
damping = 20
q = 1e-8
r = 1e-18
window = 25
alpha = 1e-9
scheme = "semi-implicit"
"""


def command(line, status=0):
    """Run what a shell would run as `cablescale`, and return its standard output."""
    (script,) = entry_points(group="console_scripts", name="cablescale")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            ended = script.load()(shlex.split(line))
        except SystemExit as stop:
            ended = stop.code
    assert ended == status, line
    return printed.getvalue()


def seconds(times):
    return (times - START).dt.total_seconds().tolist()


def assert_holds_the_load_and_the_vibration(events):
    assert events["kind"].tolist() == ["sustained", "vibration"]
    assert seconds(events["start_time"]) == pytest.approx([50, 80], abs=2)
    assert events["peak_m"].tolist() == pytest.approx([305, 700], abs=20)


@pytest.fixture(scope="module")
def cluster():
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, memory_limit=0, **loopback) as cluster:
        yield cluster


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory, cluster):
    """The working directory, after a first job on the command line."""
    folder = tmp_path_factory.mktemp("job")
    (folder / "north.toml").write_text(NORTH)
    (folder / "route.csv").write_text(ROUTE)
    on_the_cluster = f"--scheduler {cluster.scheduler_address} --memory 2 --quiet"
    with contextlib.chdir(folder):
        command("simulate north.toml --out north.zarr --quiet")
        samples = xr.open_zarr("north.zarr")["strain"].to_numpy()
        xr.Dataset({"samples": (("time", "distance"), samples)}).to_netcdf("bare.nc", engine="h5netcdf")
        command(
            "calibrate north.zarr --out north.calibration --nominal 0 45 --segment-length 960 --rho 10 --tension 4e5 "
            f"--anchored --test auto {on_the_cluster}"
        )
        command(
            "scan north.zarr --out found --name North --calibration north.calibration --false-alarms 0.1 "
            f"--route route.csv --zone surf 0 50 mute --zone 'shipping lane' 600 800 1 {on_the_cluster}"
        )
        yield folder


@pytest.fixture
def catalog():
    return open_catalog("found")


@pytest.mark.parametrize("name", OPTIONS)
def test_a_command_keeps_its_options(name):
    assert set(OPTIONS[name].split()) <= set(re.findall(r"^  (--[a-z-]+)", command(f"{name} --help"), re.MULTILINE))


def test_the_version_and_the_exit_statuses():
    assert command("--version").split() == ["cablescale", cablescale.__version__]
    command("export absent --to nothing.csv", status=1)
    command("scan north.zarr", status=2)


def test_the_names():
    names = {"CablescaleError", "Catalog", "Zone", "measure_sensitivity", "open_catalog", "run", "scan"}
    assert names <= set(cablescale.__all__)
    with pytest.raises(CablescaleError, match="absent"):
        open_catalog("absent")


def test_the_files_and_their_columns(folder):
    events = pd.read_parquet("found/events.parquet")
    assert_holds_the_load_and_the_vibration(events)
    assert set(events) >= COLUMNS
    assert [str(events[name].dtype) for name in TIME_COLUMNS] == ["datetime64[ns, UTC]"] * 3
    assert (events[NUMBER_COLUMNS].dtypes == "float64").all()
    assert events[["cable", "cut_short"]].to_numpy().tolist() == [["North", False]] * 2
    assert events["zone"].tolist() == ["", "shipping lane"]
    assert events["force_n"][0] == pytest.approx(0.02, rel=0.3)
    assert events.loc[1, ["latitude", "longitude"]].tolist() == pytest.approx([54.0063, 8], abs=2e-4)
    assert events["depth_m"][1] == pytest.approx(17, abs=0.2)
    assert pd.read_csv("found/events.csv")["event_id"].tolist() == events["event_id"].tolist()

    coverage = pd.read_csv("found/coverage.csv")
    assert set(coverage) >= {"cable", "start_time", "end_time", "start_m", "end_m", "reason"}
    assert coverage[coverage["reason"].str.contains("surf")][["start_m", "end_m"]].to_numpy().tolist() == [[0, 50]]
    assert json.loads((folder / "found/run.json").read_text())["complete"] is True
    assert events["event_id"][0] in (folder / "found/report.html").read_text(encoding="utf-8")


def test_the_members_of_a_catalog(catalog):
    assert isinstance(catalog, Catalog) and len(catalog) == 2 and catalog.run["complete"]
    assert catalog.coverage["reason"].str.contains("surf").any()
    copy = catalog.to_dataframe()
    pd.testing.assert_frame_equal(copy, catalog.events)
    copy["kind"] = "mine"
    assert_holds_the_load_and_the_vibration(catalog.events)
    for name in ("events.csv", "events.parquet"):
        assert_holds_the_load_and_the_vibration(open_catalog(source=f"found/{name}").events)


def test_selecting(catalog):
    def kinds(**conditions):
        return catalog.select(**conditions).events["kind"].tolist()

    assert kinds(time=("2025-01-01T00:00:45", "2025-01-01T00:01:10")) == ["sustained"]
    assert kinds(time=(70, None)) == kinds(distance=(650, None)) == kinds(zone="shipping lane") == ["vibration"]
    assert kinds(kind=["sustained", "moving", "cable-wide", "instrument"], cable="North") == ["sustained"]
    assert len(kinds(min_score=catalog.events["score"].mean())) == 1


def test_waveforms_and_plots(catalog):
    event = catalog.events.iloc[1]
    waveform = catalog.waveform(event=1, pad_s=2, pad_m=50)
    assert waveform.dims == ("time", "distance")
    assert waveform["distance"].max() == pytest.approx(event["end_m"] + 50, abs=10)
    archive = xr.open_zarr("north.zarr")["strain"]
    np.testing.assert_array_equal(waveform, archive.sel(time=waveform["time"], distance=waveform["distance"]))
    moved = open_catalog("found/events.parquet", archive="north.zarr")
    np.testing.assert_array_equal(moved.waveform(event["event_id"]), catalog.waveform(event))
    for shown in (None, 1):
        ax = Figure().subplots()
        assert catalog.plot(event=shown, ax=ax) is ax and ax.has_data()


def test_comparing(catalog):
    known = pd.DataFrame({"time": ["2025-01-01T00:01:22Z", "2025-01-01T00:00:10Z"], "distance_km": [0.7, 0.5]})
    change = catalog.compare(reference=known, tolerance_s=4, tolerance_m=50)
    assert str(change) == "1 matched, 1 missed, 1 new"
    assert change.matched["delay_s"].tolist() == pytest.approx([-2], abs=2)
    assert seconds(change.matched["reference_start_time"]) == [82]
    assert change.missed["examined"].tolist() == [True]
    assert change.new["kind"].tolist() == ["sustained"]
    assert len(catalog.compare("found").matched) == 2


def test_exports(catalog, folder):
    catalog.export(path="copy.parquet")
    for extension in ("csv", "geojson", "xml"):
        command(f"export found --to copy.{extension}")
    for name in ("copy.csv", "copy.parquet"):
        assert_holds_the_load_and_the_vibration(open_catalog(name).events)
    _, feature = json.loads((folder / "copy.geojson").read_text())["features"]
    assert feature["geometry"]["coordinates"][:2] == pytest.approx([8, 54.0063], abs=2e-4)
    assert set(feature["properties"]) >= COLUMNS
    kinds = ElementTree.parse("copy.xml").iter("{urn:cablescale:catalog:1}kind")
    assert [kind.text for kind in kinds] == ["sustained", "vibration"]


def test_a_scan_from_python():
    zones = [
        Zone(name="surf", start_m=0, end_m=500, mute=True),
        Zone(name="lane", start_m=600, end_m=800, false_alarms=2),
    ]
    catalog = cablescale.scan(
        source=xr.open_zarr("north.zarr"),
        out=None,
        name="mine",
        progress=False,
        false_alarms=0.1,
        band=(1, 20),
        nominal=("2025-01-01T00:00:00", "2025-01-01T00:00:45"),
        zones=zones,
        workers=1,
        memory=2,
    )
    assert catalog.events[["cable", "kind", "zone"]].to_numpy().tolist() == [["mine", "vibration", "lane"]]


def test_a_pipeline_file(folder, cluster):
    (folder / "fleet.toml").write_text(EVERY_PIPELINE_KEY)
    catalog = cablescale.run(pipeline="fleet.toml", out=None, progress=False, scheduler=cluster.scheduler_address)
    assert_holds_the_load_and_the_vibration(catalog.select(cable="saved").events)
    assert catalog.select(cable="bare").events["peak_m"].tolist() == pytest.approx([1700], abs=20)
    paper = catalog.select(cable="paper").events
    assert set(paper["test"]) == {"paper"}
    assert seconds(paper["start_time"])[0] == pytest.approx(50, abs=2)

    (folder / "one.toml").write_text(
        f"scheduler = '{cluster.scheduler_address}'\n[[cable]]\nsource = 'north.zarr'\n"
        "calibration = 'north.calibration'"
    )
    command("run one.toml --out one --quiet")
    assert_holds_the_load_and_the_vibration(open_catalog("one").events)


def test_ingest_and_inspect():
    command(
        "ingest bare.nc --out all.zarr --variable samples --spacing 10 --rate 50 --start 2025-02-01T00:00:00Z "
        "--gauge-length 20 --distance-origin 1000 --quantity strain --time-range 0 40 --distance-range 1095 1895 "
        "--workers 1 --quiet"
    )
    paper = "--test paper --rho 10 --tension 4e5 --damping 20 --q 1e-8 --r 1e-18 --window 25 --alpha 1e-9"
    facts = json.loads(command(f"inspect all.zarr --json --workers 3 --segment-length 400 {paper} --scheme euler"))
    (epoch,) = facts["epochs"]
    assert pd.Timestamp(facts["start_time"]) == pd.Timestamp("2025-02-01", tz="UTC")
    assert facts["duration_s"] == pytest.approx(40, abs=0.03)
    expected = {"channels": 80, "start_m": 1100, "spacing_m": 10, "gauge_m": 20, "rate_hz": 50, "quantity": "strain"}
    assert {key: epoch[key] for key in expected} == expected
    assert (facts["scan"]["workers"], facts["scan"]["epochs"][0]["segments"]) == (3, 2)


def test_a_scenario_file(folder):
    (folder / "every.toml").write_text(EVERY_SCENARIO_KEY)
    command("simulate every.toml --out every.zarr")
    store = xr.open_zarr("every.zarr")
    assert store["strain_rate"].sizes == {"time": 500, "distance": 40}
    assert store["time"][0] == np.datetime64("2024-06-01T12:00")
    kinds = [event["kind"] for event in store.attrs["cablescale_simulation"]["truth"]]
    assert kinds == ["sustained", "vibration", "moving", "cable-wide", "instrument", "instrument"]


def test_measuring_the_sensitivity():
    smallest, curve = measure_sensitivity(
        source="north.zarr",
        kind="vibration",
        event_duration=1,
        event_band=(5, 15),
        positions=[500],
        time_range=(0, 48),
        distance_range=(400, 630),
    )
    (row,) = smallest[["start_m", "end_m", "noise", "size", "force_n", "trials", "note"]].itertuples()
    assert row.trials >= 3 and 0.1 * row.noise < row.size < 10 * row.noise
    assert curve.sort_values("size")["probability"].iloc[-1] == 1
