"""Made-up results of runs, as the pipeline hands them to the report."""

import dataclasses

import numpy as np
import pandas as pd

from cablescale.catalog.placing import place
from cablescale.catalog.table import CROSSING_COLUMNS, TRACK_COLUMNS, WAVEFRONT_COLUMNS, conform
from cablescale.catalog.zones import Zone
from cablescale.pictures.from_samples import SampleViews
from cablescale.pictures.picture import Picture
from cablescale.report.data import CableReport, CloseUp, MapPictures, ScoreMap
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
    shares = {
        "sustained": 0.3,
        "vibration": 0.4,
        "moving": 0.2,
        "passing": 0.05,
        "cable-wide": 0.01,
        "instrument": 0.04,
    }
    kind = rng.choice(list(shares), count, p=list(shares.values()))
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


def picture_of(event, title, rng, margin_s=15, shape=(60, 40), **options):
    """Noise, and the event at 20 dB in the middle."""
    pixels = rng.integers(1, 4, shape, np.uint8)
    pixels[shape[0] // 3 : 2 * shape[0] // 3, shape[1] // 3 : 2 * shape[1] // 3] = 41
    times = (event.start_time.value - margin_s * SECOND, event.end_time.value + margin_s * SECOND)
    places = (1, 50) if options.get("is_spectrogram") else (event.start_m - 200, event.end_m + 200)
    return Picture(title, *times, *places, pixels, 20.0, **options)


def make_close_up(event, rng):
    views = SampleViews(
        picture_of(event, "Samples", rng),
        picture_of(event, "Waves", rng, is_signed=True),
        picture_of(event, "Spectrogram", rng, is_spectrogram=True),
    )
    return CloseUp(event.event_id, views, event.score * np.hanning(80), 10.0)


def make_pictures(events, seconds, rng, count=300, shape=(1200, 400)):
    """Of a map with the same gap as the run's."""
    pixels = rng.integers(1, 3, shape, np.uint8)
    pixels[shape[0] // 10 : shape[0] // 5] = 0
    overview = Picture("Activity", START, START + seconds * SECOND, 0.0, LENGTH_M, pixels, 25.0)
    strongest = list(events.nlargest(count, "score").itertuples())
    return MapPictures(overview, {event.event_id: picture_of(event, "Own band", rng) for event in strongest}, {})


def with_vessels(events, cable, name="HAVØRN"):
    """The two strongest events become passages, the second unidentified. Another vessel crosses twice unheard."""
    events = events.copy()
    known, unknown = events.nlargest(2, "score").index
    events.loc[[known, unknown], ["kind", "range_m", "ground_speed_mps"]] = ["passing", 120.0, 6.0]
    events.loc[known, ["vessel_mmsi", "vessel_name", "vessel_distance_m"]] = [219000123, name, 31.0]
    events.loc[unknown, "unidentified"] = True
    event = events.loc[known]
    latitude, longitude, _ = ROUTE.locate(np.array([event["peak_m"], 48_000, 80_000]))
    crossings = pd.DataFrame(
        {
            "mmsi": [219000123, 2190001, 2190001],
            "name": [name, name + " II", name + " II"],
            "time": [event["peak_time"].value, START + 2000 * SECOND, START + 500 * SECOND],
            "along_m": [event["peak_m"], 48_000, 80_000],
            "latitude": latitude,
            "longitude": longitude,
            "examined": [True, True, False],
            "event_id": [event["event_id"], "", ""],
            "track": range(3),
        }
    )
    legs = [
        crossings.assign(
            time=crossings["time"] + step * 200 * SECOND,
            latitude=latitude + 0.05 * step,
            longitude=(longitude - 0.03 * step + 180) % 360 - 180,
        )
        for step in range(-3, 4)
    ]
    seconds = np.arange(-8, 13, 2)
    fits = {"event_id": event["event_id"], "time": event["peak_time"].value + seconds * SECOND, "coherence": 0.8}
    return events, dataclasses.replace(
        cable,
        crossings=conform(crossings.drop(columns="track"), CROSSING_COLUMNS),
        tracks=conform(pd.concat(legs)[["track", "mmsi", "name", "time", "latitude", "longitude"]], TRACK_COLUMNS),
        wavefronts=conform(pd.DataFrame(fits | {"range_m": np.hypot(120, 20 * seconds)}), WAVEFRONT_COLUMNS),
    )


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
        pictures=make_pictures(events, seconds, rng),
    )
    return events, coverage, cable
