"""The demo: a quarter of an hour on a seabed cable, with the route and the AIS that its operator would have."""

import numpy as np
import pandas as pd

from cablescale.simulation.scenario import Noise, Scenario, Waves
from cablescale.simulation.seabed import Drag, Earthquake, Fading, Laser, Microseism, OceanSwell, Ship

LANDING = (4.0, 56.5)  # longitude and latitude of the first channel, in the open North Sea
BEARING_DEG = 70.0
DEPTH_M = 60.0

_KNOT_MPS = 1852 / 3600
_REPORT_EVERY_S = 10.0
_AIS_MARGIN_S = 300.0

_CARGO_SHIP = Ship(snr_db=22, time_s=220, position_m=1700, height_m=DEPTH_M, speed_mps=7.0, course_deg=65)
# No country has the prefix 200, so these numbers are nobody's. Only the first vessel makes a sound.
_VESSELS = {
    (200000001, "DEMO CARGO"): _CARGO_SHIP,
    (200000002, "DEMO SAILBOAT"): Ship(snr_db=0, time_s=700, position_m=600, speed_mps=2.5, course_deg=-100),
    (200000003, "DEMO TANKER"): Ship(snr_db=0, time_s=450, position_m=2500, offset_m=-2200, course_deg=175),
}


def story_scenario() -> Scenario:
    """A ship crosses. One with no AIS drags something over the fibre, and snags it. Then comes an earthquake."""
    return Scenario(
        length_m=5000,
        duration_s=900,
        coupling_spread=0.2,
        waves=Waves(amplitude=0),
        noise=Noise(correlation=0.2, spread=0.1),
        ocean_swell=OceanSwell(level_db=40, depth_m=DEPTH_M),
        microseism=Microseism(level_db=12),
        fading=Fading(per_km_hour=3),
        laser=Laser(),
        ship=(_CARGO_SHIP,),
        drag=(Drag(snr_db=24, time_s=590, position_m=3700, course_deg=110, load_n=0.06, load_s=60),),
        earthquake=(Earthquake(snr_db=25, start_s=780, position_m=-25_000),),
    )


def route_csv(scenario: Scenario) -> str:
    distance_m = np.arange(0, scenario.length_m + 1, 1000)
    longitude, latitude = _on_the_chart(distance_m, np.zeros(len(distance_m)))
    table = {"distance_m": distance_m, "latitude": latitude, "longitude": longitude, "depth_m": DEPTH_M}
    return pd.DataFrame(table).round(7).to_csv(index=False)


def ais_csv(scenario: Scenario) -> str:
    """With the columns that MarineCadastre publishes."""
    time_s = np.arange(-_AIS_MARGIN_S, scenario.duration_s + _AIS_MARGIN_S, _REPORT_EVERY_S)
    times = pd.to_datetime(scenario.start_ns + (time_s * 1e9).astype(np.int64)).strftime("%Y-%m-%dT%H:%M:%S")
    tables = []
    for (mmsi, name), ship in _VESSELS.items():
        travelled_m = ship.speed_mps * (time_s - ship.time_s)
        course = np.radians(ship.course_deg)
        along_m = ship.position_m + travelled_m * np.cos(course)
        longitude, latitude = _on_the_chart(along_m, ship.offset_m + travelled_m * np.sin(course))
        table = {
            "MMSI": mmsi,
            "BaseDateTime": times,
            "LAT": latitude.round(5),
            "LON": longitude.round(5),
            "SOG": round(ship.speed_mps / _KNOT_MPS, 1),
            "COG": (BEARING_DEG - ship.course_deg) % 360,
            "VesselName": name,
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables).sort_values(["BaseDateTime", "MMSI"]).to_csv(index=False)


def _on_the_chart(along_m: np.ndarray, left_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude."""
    from pyproj import Geod

    bearing_deg = BEARING_DEG - np.degrees(np.arctan2(left_m, along_m))
    from_longitude, from_latitude = np.outer(LANDING, np.ones(len(along_m)))
    longitude, latitude, _ = Geod(ellps="WGS84").fwd(
        from_longitude, from_latitude, bearing_deg, np.hypot(along_m, left_m)
    )
    return longitude, latitude
