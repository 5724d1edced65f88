"""Processor time and peak memory to match a day of Danish-form AIS to 100 km of cable across a shipping lane.

    python benchmarks/ais.py [--gigabytes 2.5] [--days 1] [--zip]

The files are generated in a temporary folder, and read in a process of their own. A tenth of the vessels ply the lane
over the cable, and the rest sail or lie still within 300 km. Each crossing is given an event.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
import zipfile
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from pyproj import Proj

from cablescale.catalog.table import WAVEFRONT_COLUMNS, conform, empty, empty_coverage
from cablescale.pipeline.settings import Settings
from cablescale.pipeline.stages.vessels import add_vessels, check_ais
from cablescale.sources.routes.route import Route

HEADER = (
    "# Timestamp,Type of mobile,MMSI,Latitude,Longitude,Navigational status,ROT,SOG,COG,Heading,IMO,Callsign,Name,"
    "Ship type,Cargo type,Width,Length,Type of position fixing device,Draught,Destination,ETA,Data source type,A,B,C,D"
)
BEFORE_NAME = ["Under way using engine", "0.0", "11.7", "213.4", "214", "9301234", "OXAB2"]
AFTER_NAME = [
    "Cargo",
    "",
    "24",
    "150",
    "GPS",
    "7.9",
    "ROTTERDAM",
    "05/03/2025 06:00:00",
    "AIS",
    "120",
    "30",
    "12",
    "12",
]
ROW_BYTES = 198
START = pd.Timestamp("2025-03-04T00:00:00Z")
DAY_S = 86_400
REPORT_EVERY_S = 10
BLOCK_S = 600
CABLE_M = 100_000
SWING_M = 40_000  # a vessel under way goes this far to the north and south, over and over
PROJECTION = Proj(proj="aeqd", lat_0=56, lon_0=11, ellps="WGS84")


class Fleet:
    def __init__(self, count: int) -> None:
        random = np.random.default_rng(0)
        self.mmsi = 219_000_000 + np.arange(count)
        self.in_lane = np.arange(count) % 10 == 0
        outside_m = random.choice([-1, 1], count) * random.uniform(SWING_M + 2000, 260_000, count)
        self.x_m = np.where(self.in_lane, random.uniform(0, CABLE_M, count), random.uniform(-200_000, 300_000, count))
        self.y_m = np.where(self.in_lane, 0, outside_m)
        self.swing_m = np.where(self.in_lane | (random.random(count) < 0.5), SWING_M, 0)
        self.speed_mps = random.uniform(3, 10, count)
        self.phase_s = random.uniform(0, DAY_S, count)

    def rows(self, first_s: int) -> pa.Table:
        time_s = np.arange(first_s, first_s + BLOCK_S)
        moment, vessel = np.nonzero((time_s[:, None] + self.mmsi // 10) % REPORT_EVERY_S == 0)
        angle = self.speed_mps[vessel] * (time_s[moment] - self.phase_s[vessel]) / SWING_M
        scatter_m = np.random.default_rng(first_s).normal(0, 3, (2, len(vessel)))
        y_m = self.y_m[vessel] + self.swing_m[vessel] * np.sin(angle) + scatter_m[1]
        longitude, latitude = PROJECTION(self.x_m[vessel] + scatter_m[0], y_m, inverse=True)
        stamps = pa.array((START + pd.to_timedelta(time_s, unit="s")).strftime("%d/%m/%Y %H:%M:%S")).take(moment)
        names = pa.array([f"VESSEL {mmsi}" for mmsi in self.mmsi]).take(vessel)
        cells = [stamps, "Class A", self.mmsi[vessel], latitude.round(6), longitude.round(6)]
        cells += [*BEFORE_NAME, names, *AFTER_NAME]
        columns = [pa.repeat(cell, len(vessel)) if isinstance(cell, str) else cell for cell in cells]
        return pa.table(columns, HEADER.split(","))

    def events(self, seconds: int) -> pd.DataFrame:
        """A passage at each true crossing."""
        rows = []
        for vessel in np.flatnonzero(self.in_lane):
            every_s = np.pi * SWING_M / self.speed_mps[vessel]
            for at_s in np.arange(self.phase_s[vessel] % every_s, seconds, every_s):
                rows.append((at_s, self.x_m[vessel], self.speed_mps[vessel], self.mmsi[vessel]))
        at_s, x_m, speed_mps, mmsi = np.array(rows).T
        peak = START + pd.to_timedelta(at_s, unit="s")
        minute = pd.Timedelta(minutes=1)
        table = {"event_id": np.arange(len(rows)), "kind": "passing", "truth": mmsi}
        table |= {"start_time": peak - minute, "peak_time": peak, "end_time": peak + minute}
        table |= {"start_m": x_m - 300, "peak_m": x_m, "end_m": x_m + 300}
        return conform(pd.DataFrame(table).assign(range_m=40, ground_speed_mps=speed_mps, wave_speed_mps=1500))


def write_day(folder: Path, day: int, fleet: Fleet, zipped: bool) -> int:
    """Returns the bytes of CSV."""
    size = 0
    with ExitStack() as stack:
        file: Any
        if zipped:
            archive = zipfile.ZipFile(folder / f"{day}.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
            file = stack.enter_context(stack.enter_context(archive).open("day.csv", "w", force_zip64=True))
        else:
            file = stack.enter_context(open(folder / f"{day}.csv", "wb"))
        file.write(f"{HEADER}\n".encode())
        for first_s in range(day * DAY_S, (day + 1) * DAY_S, BLOCK_S):
            text = pa.BufferOutputStream()
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
            pyarrow.csv.write_csv(fleet.rows(first_s), text, options)
            size += file.write(text.getvalue())
    return size


def measure(folder: str, fleet: Fleet, days: int) -> None:
    along_m = np.linspace(0, CABLE_M, 1001)
    longitude, latitude = PROJECTION(along_m, 0 * along_m, inverse=True)
    extent_ns = (START.value, START.value + days * DAY_S * 10**9)
    settings = Settings(ais=folder, route="route.csv")
    plan: Any = SimpleNamespace(
        cable=SimpleNamespace(name="lane", settings=settings),
        route=Route(along_m, latitude, longitude, np.full(len(along_m), 40.0)),
        extent_ns=extent_ns,
        extent_m=(0, CABLE_M),
        usable_epochs=[SimpleNamespace(stints_ns=[extent_ns], extent_m=(0, CABLE_M))],
    )
    events = fleet.events(days * DAY_S)
    started = time.process_time()
    check_ais(settings)
    found = add_vessels(events, empty(WAVEFRONT_COLUMNS), empty_coverage(), plan)
    seconds = time.process_time() - started
    right = (found.events["vessel_mmsi"] == events["truth"]).sum()
    print(f"{found.record['rows']:,} rows, {found.record['vessels']:,} vessels near, {len(found.tracks):,} points kept")
    print(f"{len(found.crossings):,} crossings found of {len(events):,}; {right:,} events got the right vessel")
    print(
        f"{seconds:.1f} s of processor time, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB at peak"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--gigabytes", type=float, default=2.5, help="of CSV in a day")
    parser.add_argument("--days", type=int, default=1)
    parser.add_argument("--zip", action="store_true", help="zip each day, as it is downloaded")
    arguments = parser.parse_args()
    fleet = Fleet(round(arguments.gigabytes * 1e9 / ROW_BYTES / (DAY_S / REPORT_EVERY_S)))
    with tempfile.TemporaryDirectory() as folder:
        size = sum(write_day(Path(folder), day, fleet, arguments.zip) for day in range(arguments.days))
        print(f"{size / 1e9:.2f} GB of CSV", flush=True)
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(folder, fleet, arguments.days))
        process.start()
        process.join()


if __name__ == "__main__":
    main()
