import asyncio
import html
import json
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, SchedulerPlugin
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import cablescale
from cablescale import CablescaleError, Zone
from cablescale.association.associate import associate
from cablescale.cli import main
from cablescale.detection.findings import Unexamined
from tests.pipeline.recordings import SEGMENT_M, SPAN_S, START, assert_events_are, recording, seconds, to_store

pytestmark = pytest.mark.slow

SETTINGS = {"name": "north", "segment_length": SEGMENT_M}


@pytest.fixture(scope="module")
def reference(array):
    return cablescale.scan(array, workers=1, **SETTINGS)


def test_every_burst_is_one_event(reference, bursts):
    assert_events_are(reference.events, bursts)
    assert reference.run["complete"]


@pytest.fixture(scope="module")
def two_spans():
    """A recording and its catalog. It has a burst of each kind that `array` has, in half the time."""
    bursts = [(200, 210, 150), (500, 510, 950), (SPAN_S - 5, SPAN_S + 5, 320), (892, 900, 700)]
    array = recording(900, bursts=bursts)
    catalog = cablescale.scan(array, workers=1, **SETTINGS)
    assert_events_are(catalog.events, bursts)
    return array, catalog


@settings(max_examples=8, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck))
@given(
    chunks=st.tuples(st.integers(700, 30_000), st.integers(9, 96)),
    transposed=st.booleans(),
    descending=st.booleans(),
    zarr_format=st.sampled_from([2, 3]),
    workers=st.sampled_from([1, 2, 5]),
)
def test_catalog_is_the_same_for_any_storage_and_workers(
    two_spans, scheduler, tmp_path_factory, chunks, transposed, descending, zarr_format, workers
):
    array, reference = two_spans
    stored = array[:, ::-1] if descending else array
    path = to_store(stored.T if transposed else stored, tmp_path_factory.mktemp("any") / "a.zarr", chunks, zarr_format)
    if workers == 2:
        catalog = cablescale.scan(path, scheduler=scheduler, **SETTINGS)
    else:
        catalog = cablescale.scan(xr.open_zarr(path, consolidated=False), workers=workers, **SETTINGS)
    pd.testing.assert_frame_equal(catalog.events, reference.events, check_exact=True)
    pd.testing.assert_frame_equal(catalog.parts, reference.parts, check_exact=True)
    pd.testing.assert_frame_equal(catalog.coverage, reference.coverage, check_exact=True)


def test_no_samples_pass_through_the_scheduler(store, array, reference, scheduler):
    class Scales(SchedulerPlugin):
        def update_graph(self, scheduler, *, keys, **_):
            for key in (key for key in keys if not key.startswith("search_map")):  # which carry the activity map
                scheduler.log_event("task bytes", len(pickle.dumps(scheduler.tasks[key].run_spec)))

    with Client(scheduler, set_as_default=False) as client:
        client.register_plugin(Scales(), name="scales")
        for source in (store, array):
            catalog = cablescale.scan(source, scheduler=client, **SETTINGS)
            pd.testing.assert_frame_equal(catalog.events, reference.events, check_exact=True)
        client.unregister_scheduler_plugin("scales")
        sizes = [size for _, size in client.get_events("task bytes")]
    assert len(sizes) >= 8 and max(sizes) < array.nbytes / 40


def test_a_script_needs_no_main_guard_and_writes_nothing_without_out(small_store, small_bursts, tmp_path):
    script = tmp_path / "script.py"
    scan = f"cablescale.scan({str(small_store)!r}, workers=2)"
    script.write_text(f"import cablescale\nprint('once')\nprint(len({scan}))\n")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (done.stdout.split(), done.stderr) == (["once", str(len(small_bursts))], "")
    assert list(tmp_path.iterdir()) == [script]


def test_scan_works_inside_a_running_event_loop_as_in_a_notebook(two_spans):
    array, reference = two_spans

    async def cell():
        return cablescale.scan(array, **SETTINGS)

    pd.testing.assert_frame_equal(asyncio.run(cell()).events, reference.events)


def test_the_folder_holds_what_was_returned(store, reference, tmp_path):
    catalog = cablescale.scan(store, tmp_path / "out", segment_length=SEGMENT_M)
    opened = cablescale.open_catalog(tmp_path / "out")
    pd.testing.assert_frame_equal(opened.events, reference.events)
    assert list(pd.read_csv(tmp_path / "out/events.csv")["event_id"]) == list(catalog.events["event_id"])
    (cable,) = json.loads((tmp_path / "out/run.json").read_text())["cables"]
    assert (cable["source"], cable["settings"]["segment_length"]) == (str(store), SEGMENT_M)
    assert len(cable["epochs"][0]["calibration"]["segments"]) == 3
    assert not any("close-ups" in note for note in cable["notes"])
    assert catalog.events["event_id"][0] in (tmp_path / "out/report.html").read_text()
    pd.testing.assert_frame_equal(opened.parts, reference.parts)
    assert opened.waveform(0).std() > 1.2


def test_what_the_association_says_reaches_the_summary_the_record_and_the_report(tmp_path, monkeypatch, capsys):
    note = "Too <b>short</b> for the budget."
    start_ns = START.astype(int)

    def with_remarks(*arguments):
        return associate(*arguments)._replace(
            parts=pd.DataFrame({"veto": ["glitch"], "cable": ["a"], "start_time": [start_ns], "score": [12.5]}),
            unexamined=[Unexamined(start_ns, start_ns + 10**9, 20.0, 30.0, "a glitch")],
            notes=[note],
            budget={"supported": np.False_, "rate": np.float32("nan")},
        )

    monkeypatch.setattr("cablescale.association.associate.associate", with_remarks)
    assert main(["scan", str(to_store(recording(60, 16), tmp_path / "a.zarr")), "--out", str(tmp_path / "out")]) == 0
    catalog = cablescale.open_catalog(tmp_path / "out")
    (cable,) = catalog.run["cables"]
    assert note in cable["notes"] and note in capsys.readouterr().out
    assert f'"warning trust">{html.escape(note)}' in (tmp_path / "out/report.html").read_text()
    assert cable["epochs"][0]["budget"] == {"supported": False, "rate": None}
    assert cable["seconds"]["search"] > 0
    assert catalog.parts[["veto", "score"]].to_numpy().tolist() == [["glitch", 12.5]]
    assert "a glitch" in list(catalog.coverage["reason"])


def test_zones_mute_label_and_set_their_own_budget(array, bursts):
    zones = [
        Zone(name="surf", start_m=0, end_m=250, mute=True),
        Zone(name="lane", start_m=700, end_m=950, false_alarms=3e5),
    ]
    catalog = cablescale.scan(array, zones=zones, **SETTINGS)
    assert_events_are(catalog.events[catalog.events["end_m"] < 700], [bursts[1], bursts[3]])
    assert (catalog.events["zone"] == "lane").sum() > 4  # one burst, and some 15 false events by the budget
    muted = catalog.coverage[catalog.coverage["reason"].str.contains("surf")]
    assert [*seconds(muted["start_time"]), *seconds(muted["end_time"]), *muted["start_m"], *muted["end_m"]] == [
        0, 1700, 0, 250
    ]  # fmt: skip


def test_a_hole_across_seams_and_spans_is_one_row():
    burst = (900, 910, 450)
    holed = recording(1000, bursts=[burst])
    holed[16_000:17_000, 20:70] = np.nan
    catalog = cablescale.scan(holed, **SETTINGS)
    assert_events_are(catalog.events, [burst])
    assert 800 < SPAN_S < 850
    rows = catalog.coverage[catalog.coverage["reason"].str.contains("missing")]
    assert (list(rows["start_m"]), list(rows["end_m"])) == ([200], [690])
    np.testing.assert_allclose([*seconds(rows["start_time"]), *seconds(rows["end_time"])], [800, 850], atol=1)


def test_a_corrupt_chunk_is_named_and_tried_again(store, reference, bursts, tmp_path):
    copy = shutil.copytree(store, tmp_path / "north.zarr")
    chunk = copy / "strain_rate/c/5/0"
    intact = chunk.read_bytes()
    chunk.write_bytes(intact[:100])
    with pytest.warns(RuntimeWarning, match="could not be read"):
        catalog = cablescale.scan(copy, tmp_path / "out", **SETTINGS)
    assert_events_are(catalog.events, bursts)
    assert not catalog.run["complete"]
    (row,) = catalog.coverage[catalog.coverage["reason"].str.contains("c/5/0")].itertuples()
    assert (row.start_m, row.end_m, round((row.end_time - row.start_time).total_seconds(), -1)) == (0, 310, 200)
    assert not list(tmp_path.glob("out/.cablescale/*/*.tile"))  # each rests on the span with that chunk
    chunk.write_bytes(intact)
    pd.testing.assert_frame_equal(cablescale.scan(copy, tmp_path / "out", **SETTINGS).events, reference.events)


def test_epochs_make_one_catalog_and_one_too_short_is_reported(tmp_path):
    bursts = [(100, 110, 300), (420, 430, 600)]
    parts = [
        recording(300, bursts=bursts),
        recording(300, 80, bursts, seed=1, rate_hz=40, start_s=300),
        recording(0.5, 64, seed=2, start_s=600),
    ]
    (tmp_path / "files").mkdir()
    for index, part in enumerate(parts):
        part.to_netcdf(tmp_path / f"files/{index}.nc", engine="h5netcdf")
    with pytest.warns(RuntimeWarning, match="epoch from 2025-03-01T00:10:00Z was not scanned"):
        catalog = cablescale.scan(tmp_path / "files")
    assert_events_are(catalog.events, bursts)
    skipped = catalog.coverage[catalog.coverage["reason"].str.contains("epoch not scanned")]
    assert (*seconds(skipped["start_time"]), *seconds(skipped["end_time"])) == (600, 600.5)


def test_nominal_in_seconds_and_in_iso_times_agree():
    array = recording(400, 32, bursts=[(300, 310, 150)])
    reference = cablescale.scan(array, **SETTINGS)
    by_seconds = cablescale.scan(array, nominal=(10, 190), **SETTINGS)
    by_times = cablescale.scan(array, nominal=("2025-03-01T00:00:10", "2025-03-01T01:03:10+01:00"), **SETTINGS)
    pd.testing.assert_frame_equal(by_seconds.events, by_times.events)
    assert list(by_seconds.events["score"]) != list(reference.events["score"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nominal": (2000, 2100)}, "holds no data.*0 to 1700 s"),
        ({"nominal": (0, 0.2)}, "need"),
        ({"segment_length": 30}, "--segment-length 160"),
        ({"memory": 0.001}, r"needs [\d.]+ MB.*limit is 1.0 MB"),
        ({"memory": 0.02, "segment_length": 160, "nominal": (0, 5)}, r"one tile .* needs [\d.]+ MB.*Raise --memory"),
        ({"route": "absent.csv"}, "absent.csv"),
        ({"calibration": "absent.calibration"}, "Cannot read the calibration"),
    ],
)
def test_refusals_leave_no_folder(store, tmp_path, options, message):
    with pytest.raises(CablescaleError, match=message):
        cablescale.scan(store, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_report_draws_an_event_and_not_a_vetoed_fault_of_one_channel(tmp_path, monkeypatch):
    array = recording(120, 32, bursts=[(60, 64, 100)])
    array[1100:1400, 25] *= 30
    cables = []
    monkeypatch.setattr("cablescale.report.page.render_report", lambda *given: cables.extend(given[2]) or "")
    catalog = cablescale.scan(array, tmp_path)
    strongest = catalog.events["score"].max()
    assert catalog.parts["score"][catalog.parts["veto"] != ""].max() > strongest + 1
    assert cables[0].overview.score.min() == 0
    assert cables[0].overview.score.max() == cables[0].close_ups[0].score.max() == pytest.approx(strongest, abs=0.1)
