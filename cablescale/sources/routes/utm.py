"""UTM to latitude and longitude. FDSN metadata prefers UTM, and one projection does not justify installing PROJ."""

import re

import numpy as np

from cablescale.errors import CablescaleError

# Krüger's series for WGS 84 to third order in n, good to a millimetre within a zone.
_N = 1 / (2 * 298.257223563 - 1)
_SCALED_RADIUS_M = 0.9996 * 6378137.0 / (1 + _N) * (1 + _N**2 / 4 + _N**4 / 64)
_BETA = (_N / 2 - 2 * _N**2 / 3 + 37 * _N**3 / 96, _N**2 / 48 + _N**3 / 15, 17 * _N**3 / 480)
_DELTA = (2 * _N - 2 * _N**2 / 3 - 2 * _N**3, 7 * _N**2 / 3 - 8 * _N**3 / 5, 56 * _N**3 / 15)


def utm_to_degrees(easting_m: np.ndarray, northing_m: np.ndarray, frame: str) -> tuple[np.ndarray, np.ndarray]:
    """Latitude and longitude. `frame` names the zone: 'UTM Zone 11N', 'zone 33 south' or 'EPSG:32611'."""
    zone, south = _zone(frame)
    impossible = (easting_m < 1e3) | (easting_m > 1.5e6) | (np.abs(northing_m - 5e6) > 6e6)
    if impossible.any():
        first = impossible.argmax()
        raise CablescaleError(
            f"x {easting_m[first]:.10g}, y {northing_m[first]:.10g} is not a UTM position. "
            "Check coordinate_system, and that x is the easting."
        )
    plane = (northing_m - 1e7 * south + 1j * (easting_m - 5e5)) / _SCALED_RADIUS_M
    sphere = plane - sum(beta * np.sin(2 * order * plane) for order, beta in enumerate(_BETA, 1))
    conformal = np.arcsin(np.sin(sphere.real) / np.cosh(sphere.imag))
    latitude = conformal + sum(delta * np.sin(2 * order * conformal) for order, delta in enumerate(_DELTA, 1))
    longitude = 6 * zone - 183 + np.degrees(np.arctan2(np.sinh(sphere.imag), np.cos(sphere.real)))
    return np.degrees(latitude), (longitude + 180) % 360 - 180


def _zone(frame: str) -> tuple[int, bool]:
    text = frame.upper().replace("_", " ")
    if re.search(r"NAD\W*(19)?27|ED\W*(19)?50", text):
        raise CablescaleError(f"the datum of {frame!r} is up to 200 m from WGS 84. Convert the coordinates to WGS 84.")
    if code := re.search(r"EPSG\W*32([67])(\d\d)\b", text):
        zone, south = int(code[2]), code[1] == "7"
    elif name := re.search(r"(?<!\d)(\d{1,2})\W*(NORTH|SOUTH|[C-HJ-NP-X])(?:ERN)?\b", text):
        # S means south, as in EPSG's names; the other letters are latitude bands, which are southern before N.
        zone, south = int(name[1]), name[2] in ("S", "SOUTH") or name[2] < "N"
    else:
        zone, south = 0, False
    if not 1 <= zone <= 60:
        raise CablescaleError(f"reference_frame {frame!r} must give the zone and hemisphere, as in 'UTM Zone 11N'.")
    return zone, south
