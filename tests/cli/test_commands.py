import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import cablescale
from cablescale.cli import main
from cablescale.cli.parser import COMMANDS
from cablescale.pipeline.executor.environment import ensure_numba_cache
from tests.pipeline.recordings import assert_events_are, epoch_of, recording, to_store

BURSTS = [(100, 110, 150), (250, 260, 700)]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return to_store(recording(300, bursts=BURSTS), tmp_path_factory.mktemp("archive") / "north.zarr")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in a fresh folder, checks its status, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        try:
            ended = main([str(word) for word in words])
        except SystemExit as stop:
            ended = stop.code
        printed = "".join(capsys.readouterr())
        assert ended == status, printed
        assert "Traceback" not in printed and "Unexpected" not in printed
        return printed

    return run


def test_help_imports_nothing_heavy():
    code = f"""if True:
        import contextlib, sys
        from cablescale.cli import main
        for command in {list(COMMANDS)}:
            with contextlib.suppress(SystemExit):
                main([command, "--help"])
        print({{"dask", "numba", "pandas", "scipy", "xarray", "zarr"}} & set(sys.modules))"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.count("usage: cablescale") == 9 and printed.endswith("set()\n")


@pytest.mark.slow
def test_scan_then_export(cli, store):
    Path("route.csv").write_text("distance_m,latitude,longitude\n0,60,5\n1000,60.009,5\n")
    printed = cli("scan", store, "--out", "out", "--route", "route.csv", "--zone", "[red]lane", 600, 900, "--name", "N")
    assert "2 events" in printed and "[red]lane" in printed and "out/report.html" in printed
    assert_events_are(cablescale.open_catalog("out").events, BURSTS)
    cli("export", "out", "--to", "events.geojson")
    points = [
        feature["geometry"]["coordinates"][:2] for feature in json.loads(Path("events.geojson").read_text())["features"]
    ]
    np.testing.assert_allclose(points, [(5, 60.00135), (5, 60.0063)], atol=3e-4)
    event_id = cablescale.open_catalog("out").events["event_id"][0]
    assert cli("plot", "out", "--to", "event.pdf", event_id) == "Wrote event.pdf\n"
    cli(
        "plot",
        "out",
        "--to",
        "a.png",
        "--time-range",
        90,
        "2025-03-01T00:02",
        "--distance-range",
        -5,
        500,
        "--band",
        2,
        9,
    )
    assert Path("event.pdf").read_bytes().startswith(b"%PDF") and Path("a.png").read_bytes().startswith(b"\x89PNG")
    for words, message in {
        "nothing": "No event 'nothing'",
        f"{event_id} --time-range 0 9": "not both",
        "--time-range 400 500": "runs from 2025-03-01T00:00:00Z to 2025-03-01T00:05:00Z",
        "--time-range 0 inf": "is not a time",
        "--band 20 30": "holds 0.625",
        "--cable S": "Choose from: N",
    }.items():
        assert message in cli("plot", "out", "--to", "no.png", *words.split(), status=1)
    assert not Path("no.png").exists()


@pytest.mark.slow
def test_a_quiet_scan_of_a_quiet_cable_prints_nothing_and_writes_a_header(cli, store):
    scan = ["scan", store, "--out", "out", "--quiet", "--distance-range", -5, 500, "--time-range", 0]
    assert cli(*scan, 90) == ""
    assert pd.read_csv("out/events.csv").shape[0] == 0 and "peak_m" in Path("out/events.csv").read_text()
    assert cli(*scan, 130) == ""
    assert_events_are(cablescale.open_catalog("out").events, BURSTS[:1])


@pytest.mark.slow
def test_nominal_and_time_range_count_from_the_same_instant(cli, store):
    cli("scan", store, "--out", "out", "--time-range", 200, 300, "--nominal", 200, 245)
    assert_events_are(cablescale.open_catalog("out").events, BURSTS[1:])


@pytest.mark.slow
def test_a_saved_calibration_gives_the_same_catalog_and_guards_its_use(cli, store):
    assert "bad channels" in cli("calibrate", store, "--out", "north.calibration", "--segment-length", 320)
    cli("scan", store, "--out", "saved", "--calibration", "north.calibration")
    cli("scan", store, "--out", "fresh", "--segment-length", 320)
    assert Path("saved/events.csv").read_bytes() == Path("fresh/events.csv").read_bytes()
    assert epoch_of(Path("saved"))["calibration"]["origin"] == "file"
    scan = ["scan", store, "--out", "saved", "--calibration", "north.calibration"]
    assert "another --band" in cli(*scan, "--band", 2, 5, status=1)
    assert "another --segment-length" in cli(*scan, "--segment-length", 480, status=1)
    assert "does not fit" in cli(*scan, "--rate", 50, status=1)
    assert "is not a calibration" in cli("calibrate", store, "--out", "saved/events.csv", status=1)


@pytest.mark.slow
def test_the_paper_test_finds_a_load_on_an_anchored_cable(cli):
    Path("paper.toml").write_text(
        "length_m = 1000\nduration_s = 60\n[waves]\namplitude = 0\nanchored = true\n"
        "[[event]]\nkind = 'sustained'\nstart_s = 30\nduration_s = 10\nposition_m = 500\nforce_n = 0.05\n"
    )
    cli("simulate", "paper.toml", "--out", "paper.zarr")
    physics = "--rho 10 --tension 4e5 --damping 20 --q 1e-10 --r 1e-18 --window 25 --alpha 1e-9 --anchored"
    cli("scan", "paper.zarr", "--out", "out", "--test", "paper", *physics.split())
    events = cablescale.open_catalog("out").events
    assert set(events["test"]) == {"paper"}
    assert events["start_time"][0].second in (29, 30, 31)
    assert not Path("out/activity.zarr").exists()
    cli("scan", "paper.zarr", "--out", "out", "--test", "paper", *physics.split(), "--zone", "all", 0, 1000, "mute")
    assert epoch_of(Path("out"))["tasks_reused"] == len(cablescale.open_catalog("out")) == 0


@pytest.mark.slow
def test_inspect_states_the_plan_that_a_scan_follows(cli, store):
    options = ["--segment-length", 160, "--workers", 1]
    (plan,) = json.loads(cli("inspect", store, "--json", *options))["scan"]["epochs"]
    cli("scan", store, "--out", "out", *options)
    assert (plan["segments"], plan["spans"], plan["scan_tasks"]) == (6, 1, epoch_of(Path("out"))["tasks_run"])
    assert plan["tiles"] == epoch_of(Path("out"))["tiles_run"] == 1
    assert "96 channels, 10 m apart" in cli("inspect", store)
    assert "would be refused. The smallest task needs" in cli("inspect", store, "--memory", 0.001)


def test_a_chunk_too_large_for_memory_is_refused_unread(cli):
    group = zarr.open_group("huge.zarr", mode="w")
    shape = (2_000_000, 10_000)
    array = group.create_array("strain", shape=shape, chunks=shape, dtype="f4", dimension_names=["time", "distance"])
    array.attrs.update(dx=10, dt=0.005)
    Path("huge.zarr/strain/c/0").mkdir(parents=True)
    Path("huge.zarr/strain/c/0/0").write_bytes(b"never decoded")
    assert "GB to decode a stored chunk" in cli("scan", "huge.zarr", "--out", "out", status=1)


@pytest.mark.slow
def test_ingest_then_scan_with_a_damaged_file(cli):
    whole = recording(300, bursts=BURSTS)
    Path("files").mkdir()
    for index in range(10):
        whole[600 * index : 600 * (index + 1)].to_netcdf(f"files/{index}.nc", engine="h5netcdf")
    os.truncate("files/5.nc", 500)
    assert "5.nc" in cli("ingest", "files", "--out", "all.zarr", "--workers", 2, status=3)
    (stored,) = xr.open_zarr("all.zarr", consolidated=False).data_vars.values()
    np.testing.assert_array_equal(stored[:3000], whole[:3000])
    assert "5.nc" in cli("scan", "files/*.nc", "--out", "out", "--workers", 1, status=3)
    assert_events_are(cablescale.open_catalog("out").events, BURSTS)
    assert "5.nc" in Path("out/coverage.csv").read_text()


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("", 2, "commands:"),
        ("scna x", 2, "Did you mean scan?"),
        ("scan x --out o --false-alarm 2", 2, "Did you mean --false-alarms?"),
        ("scan x", 2, "--out"),
        ("scan absent.zarr --out o", 1, "absent.zarr"),
        ("scan x --out o --workers 0", 1, "--workers: input should be greater than 0"),
        ("scan x --out o --nominal soon later", 1, "ISO 8601"),
        ("scan x --out o --zone a 5", 1, "NAME FROM TO"),
        ("scan x --out o --zone a 9 5", 1, "above start_m"),
        ("run absent.toml --out o", 1, "absent.toml"),
        ("simulate absent.toml --out o", 1, "absent.toml"),
        ("plot absent --to a.png", 1, "absent"),
        ("plot absent --to events.csv", 1, "End it in .png"),
        ("export absent --to a.csv", 1, "absent"),
    ],
)
def test_mistakes_get_a_message(cli, tmp_path, words, status, message):
    assert message in cli(*words.split(), status=status)
    assert not list(tmp_path.iterdir())


def test_a_scheduler_that_does_not_answer(cli, store, monkeypatch):
    monkeypatch.setattr("cablescale.pipeline.executor.cluster._CONNECT_S", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "Cannot reach a Dask scheduler" in cli("scan", store, "--out", "out", "--scheduler", address, status=1)


def test_the_kernel_is_cached_somewhere_when_nothing_of_ours_is_writable(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    ensure_numba_cache()
    assert Path(os.environ["NUMBA_CACHE_DIR"]).stat().st_mode & 0o777 == 0o700
