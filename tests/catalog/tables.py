"""Small catalogs for tests."""

import json

import pandas as pd

from cablescale.catalog.table import (
    COVERAGE_COLUMNS,
    CROSSING_COLUMNS,
    TRACK_COLUMNS,
    WAVEFRONT_COLUMNS,
    conform,
    coverage_csv_bytes,
    to_csv_bytes,
    to_parquet_bytes,
)

START = pd.Timestamp("2024-03-01T00:00:00Z")


def at(seconds):
    return START + pd.Timedelta(seconds=seconds)


def event(event_id, start_s, end_s, start_m, end_m, **columns):
    times = {"start_time": at(start_s), "end_time": at(end_s), "peak_time": at((start_s + end_s) / 2)}
    places = {"start_m": start_m, "end_m": end_m, "peak_m": (start_m + end_m) / 2}
    return {"event_id": event_id, "cable": "north", **times, **places, "score": 20.0, "kind": "vibration", **columns}


def events_of(*rows):
    return conform(pd.DataFrame(rows))


def sample_events():
    return events_of(
        event("a", 10.25, 20, 100, 200, latitude=-16.5, longitude=-179.95, depth_m=410.5, zone="lane", test="energy"),
        event(
            "b",
            30,
            90,
            1000,
            3000,
            kind="moving",
            speed_mps=-33.3,
            snr_db=7.5,
            low_hz=3.125,
            high_hz=50.0,
            score=2.5e6,
            cut_short=True,
            vessel_mmsi=219000123,
            vessel_name="HAVØRN",
            vessel_distance_m=31.0,
        ),
        event("c", 50, 55, 500, 520, kind="sustained", cable="south", force_n=-1200.0, score=11.0),
    )


def write_run(folder, events, **north):
    """A run of 600 s and 5 km, with a gap from 200 to 300 s on the cable 'north'."""
    extent = {"start_time": at(0).isoformat(), "end_time": at(600).isoformat(), "start_m": 0, "end_m": 5000}
    run = {"format": 1, "cables": [{"name": "north", **extent, **north}, {"name": "south", **extent}]}
    gap = pd.DataFrame([("north", at(200), at(300), 0, 5000, "gap")], columns=list(COVERAGE_COLUMNS))
    folder.mkdir(exist_ok=True)
    (folder / "events.parquet").write_bytes(to_parquet_bytes(events))
    (folder / "events.csv").write_bytes(to_csv_bytes(events))
    (folder / "coverage.csv").write_bytes(coverage_csv_bytes(gap))
    (folder / "run.json").write_text(json.dumps(run))
    return folder


def sample_side_tables(name="HAVØRN"):
    """Event b is a vessel that crosses at 2 km. Another, with no name, crosses later and gives no event."""
    vessels = {"cable": "north", "mmsi": [219000123, 2190001], "name": [name, ""], "latitude": 55.0, "longitude": 8.0}
    crossings = {"time": [at(60), at(400)], "along_m": [2000, 4000], "examined": True, "event_id": ["b", ""]}
    fits = {
        "event_id": "b",
        "time": [at(50), at(60), at(70)],
        "along_m": 2000,
        "range_m": [90, 31, 90],
        "coherence": 0.8,
    }
    return {
        "wavefronts": conform(pd.DataFrame(fits), WAVEFRONT_COLUMNS),
        "tracks": conform(pd.DataFrame(vessels | {"track": [0, 1], "time": [at(60), at(400)]}), TRACK_COLUMNS),
        "crossings": conform(pd.DataFrame(vessels | crossings), CROSSING_COLUMNS),
    }
