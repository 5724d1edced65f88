"""A cable and vessels in plain metres, put on the globe by pyproj, which the code under test does not use."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from pyproj import Proj

from cablescale.catalog.table import COVERAGE_COLUMNS, WAVEFRONT_COLUMNS, conform
from cablescale.pipeline.settings import Settings
from cablescale.pipeline.stages.vessels import add_vessels, check_ais
from cablescale.sources.routes.route import Route

START = pd.Timestamp("2025-03-04T10:00:00Z")
ANNA, BERTA, CLARA = 219000001, 257000002, 366000003


def moment(seconds):
    return START + pd.to_timedelta(seconds, unit="s")


class Sea:
    """x runs east and y north from the cable's start. Unless `corners` bend it, x is also the distance along it."""

    def __init__(self, latitude=55.0, longitude=11.0, corners=((0, 0), (10_000, 0)), depth_m=40.0, seconds=3600):
        self.projection = Proj(proj="aeqd", lat_0=latitude, lon_0=longitude, ellps="WGS84")
        x, y = np.array(corners, float).T
        along_m = np.append(0, np.cumsum(np.hypot(np.diff(x), np.diff(y))))
        east, north = self.projection(x, y, inverse=True)
        self.route = Route(along_m, north, east, np.full(len(x), depth_m))
        self.extent_m = (0.0, along_m[-1])
        self.extent_ns = (START.value, moment(seconds).value)

    def reports(self, mmsi, seconds, x, y, name=""):
        x, y, seconds = np.broadcast_arrays(x, y, seconds)
        east, north = self.projection(x.astype(float), y.astype(float), inverse=True)
        columns = {"mmsi": mmsi, "time": moment(seconds), "latitude": north, "longitude": east, "name": name}
        return pd.DataFrame(columns).round({"latitude": 6, "longitude": 6})

    def sailing(self, mmsi, at_s, through, velocity=(0, 5), seconds=range(0, 3601, 20), name=""):
        late_s = np.array(seconds) - at_s
        x = through[0] + velocity[0] * late_s
        y = through[1] + velocity[1] * late_s
        return self.reports(mmsi, np.array(seconds), x, y, name)

    def vessels(self, ais, events=(), wavefronts=(), coverage=()):
        settings = Settings(ais=ais, route="route.csv")
        check_ais(settings)
        plan = SimpleNamespace(
            cable=SimpleNamespace(name="north", settings=settings),
            route=self.route,
            extent_m=self.extent_m,
            extent_ns=self.extent_ns,
            usable_epochs=[SimpleNamespace(stints_ns=[self.extent_ns], extent_m=self.extent_m)],
        )
        return add_vessels(
            conform(pd.DataFrame(list(events))),
            conform(pd.DataFrame(list(wavefronts)), WAVEFRONT_COLUMNS),
            conform(pd.DataFrame(list(coverage)), COVERAGE_COLUMNS),
            plan,
        )


def event(kind, peak_s, peak_m, seconds=120, metres=600, **columns):
    times = {"start_time": moment(peak_s - seconds / 2), "peak_time": moment(peak_s)}
    times["end_time"] = moment(peak_s + seconds / 2)
    places = {"start_m": peak_m - metres / 2, "peak_m": peak_m, "end_m": peak_m + metres / 2}
    return {"event_id": f"{kind}-{peak_s}-{peak_m}", "kind": kind, **times, **places, **columns}


def passing(peak_s, peak_m, range_m=40.0, ground_speed_mps=5.0, wave_speed_mps=1500.0):
    speeds = {"ground_speed_mps": ground_speed_mps, "wave_speed_mps": wave_speed_mps}
    return event("passing", peak_s, peak_m, range_m=range_m, **speeds)


def written(folder, *tables):
    pd.concat(tables).to_csv(folder / "ais.csv", index=False)
    return folder / "ais.csv"
