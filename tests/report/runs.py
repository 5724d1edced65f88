"""Made-up results of runs, as the pipeline hands them to the report."""

import numpy as np
import pandas as pd

from cablescale.catalog.placing import place
from cablescale.catalog.table import KINDS
from cablescale.catalog.zones import Zone
from cablescale.report.data import CableReport, CloseUp, ScoreMap
from cablescale.sources.routes.route import Route

START = pd.Timestamp("2024-03-01T00:00:00Z").value
SECOND = 10**9
LENGTH_M = 100_000.0
ZONES = [Zone(name="landfall", start_m=0, end_m=6000, mute=True), Zone(name="lane", start_m=40_000, end_m=55_000)]
# It crosses the antimeridian.
ROUTE = Route(
    distance_m=np.array([0, 30_000, 70_000, LENGTH_M]),
    latitude=np.array([-16.9, -16.8, -16.55, -16.5]),
    longitude=np.array([179.6, 179.85, -179.9, -179.64]),
    depth_m=np.array([5.0, 400.0, 1500.0, 900.0]),
)


def make_events(name, count, seconds, rng):
    start = START + np.sort(rng.uniform(0, seconds - 30, count) * SECOND).astype(np.int64)
    peak_m = rng.uniform(7000, LENGTH_M - 500, count).round()
    kind = rng.choice(KINDS, count, p=[0.3, 0.4, 0.2, 0.05, 0.01, 0.04])
    events = pd.DataFrame(
        {
            "event_id": [f"{name}-{number:05d}" for number in range(count)],
            "cable": name,
            "start_time": start,
            "end_time": start + 20 * SECOND,
            "peak_time": start + 8 * SECOND,
            "start_m": np.where(kind == "cable-wide", 0, peak_m - 100),
            "end_m": np.where(kind == "cable-wide", LENGTH_M, peak_m + 100),
            "peak_m": peak_m,
            "score": 10 * 10 ** rng.exponential(0.6, count),
            "kind": kind,
            "speed_mps": np.where(kind == "moving", rng.choice([-10.0, 10.0], count), np.nan),
            "test": "energy",
            "snr_db": 12.34,
            "low_hz": 1.5625,
            "high_hz": 50.0,
        }
    )
    return place(events, ROUTE, ZONES)


def make_close_up(event, rng):
    distance_m = event.peak_m + np.arange(-500, 501, 10.0)
    innovations = rng.standard_normal((4000, len(distance_m))).astype(np.float32)
    innovations[1000:3000, 45:56] *= 8
    score = rng.uniform(0, 6, (160, len(distance_m)))
    score[40:120, 50] = event.score * np.hanning(80)
    raw = 1e-9 * (innovations + 5 * np.sin(np.arange(4000)[:, None] / 40 + distance_m / 150))
    start = event.start_time.value - 10 * SECOND
    return CloseUp.from_traces(event.event_id, start, 100.0, distance_m, raw, innovations, score, 25e7, 10.0, "strain")


def make_run(name="north", count=60, seconds=3600, close_ups=2, seed=0):
    """(events, coverage, cable), with a gap over the second tenth of the time."""
    rng = np.random.default_rng(seed)
    events = make_events(name, count, seconds, rng)
    end = START + seconds * SECOND
    coverage = pd.DataFrame(
        [
            (name, START + seconds * SECOND // 10, START + seconds * SECOND // 5, 0.0, LENGTH_M, "gap in the record"),
            (name, START, end, 0.0, 6000.0, "muted zone: landfall"),
        ],
        columns=["cable", "start_time", "end_time", "start_m", "end_m", "reason"],
    )
    score = rng.gumbel(3, 0.8, (1200, 400))
    rows = (events["peak_time"].astype("int64") - START) / (seconds * SECOND) * 1200
    score[rows.astype(int), (events["peak_m"] / 250).astype(int)] = events["score"]
    overview = ScoreMap(START, end, 0, LENGTH_M)
    overview.add(START, seconds * SECOND / 1200, np.linspace(0, LENGTH_M, 401), score)
    edges = np.linspace(0, LENGTH_M, 51)
    diagnostics = pd.DataFrame(
        {
            "start_m": edges[:-1],
            "end_m": edges[1:],
            "wave_speed_mps": rng.normal(400, 20, 50),
            "explained": rng.uniform(0, 1, 50),
            "model_used": edges[1:] > 10_000,
            "whiteness": rng.uniform(0, 0.04, 50),
            "neighbour_correlation": rng.uniform(-0.02, 0.04, 50),
            "tail_factor": rng.uniform(1, 1.4, 50),
            "bad_channels": rng.poisson(0.3, 50),
            "note": np.where(edges[1:] > 10_000, "", "the wave model explains nothing here"),
        }
    )
    cable = CableReport(
        name,
        f"/data/{name}.zarr",
        overview,
        facts=[("Sampling rate", "100 Hz")],
        notes=["No gauge length was given, so the channel spacing is assumed."],
        diagnostics=[diagnostics],
        route=ROUTE,
        zones=ZONES,
        close_ups=[make_close_up(event, rng) for event in events.nlargest(close_ups, "score").itertuples()],
    )
    return events, coverage, cable
