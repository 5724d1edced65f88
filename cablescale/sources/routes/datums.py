"""Convert positions to WGS 84 with PROJ, offline, or refuse them."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from pyproj import CRS, Geod, Transformer, network
from pyproj.crs import BoundCRS, ProjectedCRS
from pyproj.crs.coordinate_operation import UTMConversion
from pyproj.exceptions import ProjError
from pyproj.transformer import AreaOfInterest, TransformerGroup

from cablescale.errors import CablescaleError
from cablescale.sources.routes.frames import WGS_84, Frame, UtmZone, unknown_datum

MAX_FRAMES = 16  # in one file; looking one up takes PROJ up to half a second
_AGREEMENT_M = 10.0  # 'ETRS89 (WGS 84)' is one frame to a chart; 'ED50 to WGS 84' is two
_MARGIN_DEG = 3.0  # a cable may run out to sea from the land that a grid was made for
_PAD_DEG = 1e-4  # a line due north has no area, and older PROJ finds nothing that overlaps it
_SAME_UNIT = 1e-5  # a US survey foot is written 'ft' too
_BAND_S_NORTHINGS_M = (3.54e6, 4.44e6)  # 32 to 40 degrees north
_PLANE_ADVICE = "Check the reference system, and that x is the easting."


class Positions(NamedTuple):
    latitude: np.ndarray
    longitude: np.ndarray
    notes: list[str]


def is_projected(frame: Frame) -> bool:
    return bool(frame.zones) or any(system.is_projected for system in _systems(frame))


def from_degrees(latitude: np.ndarray, longitude: np.ndarray, frame: Frame) -> Positions:
    """Only the frame's datum counts, since a survey in UTM lists latitudes too. Without one, WGS 84 is assumed."""
    if frame.systems in ((), (WGS_84,)):
        return Positions(latitude, longitude, [])
    with _offline(frame):
        datums = _datums(frame)
        if not np.allclose([datum.axis_info[0].unit_conversion_factor for datum in datums], np.radians(1)):
            raise CablescaleError(f"{frame.text!r} does not count in degrees. Convert the coordinates to WGS 84.")
        return _agreed([_shift(latitude, longitude, datum) for datum in datums], frame)


def from_plane(x: np.ndarray, y: np.ndarray, frame: Frame, unit_m: float | None = None) -> Positions:
    """Eastings and northings, for a frame that `is_projected`. Without `unit_m`, they are in the frame's own unit."""
    with _offline(frame):
        datums = _datums(frame) or [CRS(WGS_84)]
        grids = [_unbound(system) for system in _systems(frame) if system.is_projected]
        grids += [_utm(zone, _unbound(datums[0])) for zone in frame.zones]
        unprojected = _agreed([_unproject(x, y, grid, unit_m) for grid in grids], frame)
        shifted = _agreed([_shift(unprojected.latitude, unprojected.longitude, datum) for datum in datums], frame)
    notes = unprojected.notes + shifted.notes
    if not frame.systems:
        notes.append(f"The route's {frame.text!r} names no datum, and was read as WGS 84.")
    return shifted._replace(notes=notes)


def check_frame_count(count: int) -> None:
    if count > MAX_FRAMES:
        raise CablescaleError(f"it names over {MAX_FRAMES} reference systems. Give all its points in one.")


@contextmanager
def _offline(frame: Frame) -> Iterator[None]:
    """With PROJ_NETWORK=ON, PROJ would download grids, and a route would depend on the connection."""
    was_enabled = network.is_network_enabled()
    network.set_network_enabled(False)
    try:
        yield
    except ProjError as error:
        raise CablescaleError(f"PROJ cannot convert from {frame.text!r}. Convert the coordinates to WGS 84.") from error
    finally:
        network.set_network_enabled(was_enabled)


def _systems(frame: Frame) -> list[CRS]:
    """The horizontal ones."""
    check_frame_count(len(frame.systems) + len(frame.zones))
    try:
        named = [CRS(system) for system in frame.systems]
    except ProjError:
        raise unknown_datum(frame.text) from None
    parts = [part for system in named for part in system.sub_crs_list or [system]]
    horizontal = [part.to_2d() for part in parts if part.is_geographic or part.is_projected]
    if named and not horizontal:
        raise CablescaleError(f"{frame.text!r} is not a system of latitudes or of eastings. Name the horizontal one.")
    return horizontal


def _datums(frame: Frame) -> list[CRS]:
    return [_datum(system) for system in _systems(frame)]


def _datum(system: CRS) -> CRS:
    """As a system of latitudes, with the file's own shift to WGS 84 if it gives one (TOWGS84)."""
    geodetic = system.geodetic_crs or system
    return BoundCRS(geodetic, system.target_crs, system.coordinate_operation) if system.is_bound else geodetic


def _unbound(system: CRS) -> CRS:
    return (system.source_crs if system.is_bound else None) or system


def _utm(zone: UtmZone, datum: CRS) -> CRS:
    side = "S" if zone.south else "N"
    return ProjectedCRS(UTMConversion(str(zone.number), side), f"UTM zone {zone.number}{side}", geodetic_crs=datum)


def _unproject(x: np.ndarray, y: np.ndarray, grid: CRS, unit_m: float | None) -> Positions:
    """To angles on the grid's own datum."""
    scale = unit_m / grid.axis_info[0].unit_conversion_factor if unit_m else 1.0
    if abs(scale - 1) < _SAME_UNIT:
        scale = 1.0
    easting = x * scale
    northing = y * scale
    longitude, latitude = Transformer.from_crs(grid, grid.geodetic_crs, always_xy=True).transform(easting, northing)
    impossible = ~np.isfinite(latitude)
    notes = []
    if grid.utm_zone:  # which is used far beyond its own six degrees
        impossible |= (easting < 1e3) | (easting > 1.5e6) | (np.abs(northing - 5e6) > 6e6)
        if grid.utm_zone.endswith("S") and _BAND_S_NORTHINGS_M[0] < np.median(northing) < _BAND_S_NORTHINGS_M[1]:
            notes.append(f"The route's zone {grid.utm_zone} was read as south of the equator, not as latitude band S.")
    elif (np.abs(x) <= 360).all() and (np.abs(y) <= 90).all():
        raise CablescaleError(f"its coordinates look like degrees, not {grid.name}. {_PLANE_ADVICE}")
    elif not impossible.any():
        impossible = _outside(*_greenwich_degrees(latitude, longitude, grid), grid)
    if impossible.any():
        first = impossible.argmax()
        kind = "UTM position" if grid.utm_zone else f"position in {grid.name}"
        raise CablescaleError(f"x {x[first]:.10g}, y {y[first]:.10g} is not a {kind}. {_PLANE_ADVICE}")
    return Positions(latitude, longitude, notes)


def _greenwich_degrees(latitude: np.ndarray, longitude: np.ndarray, system: CRS) -> tuple[np.ndarray, np.ndarray]:
    """Some old datums count in grads, or from Paris."""
    datum = system.geodetic_crs or system
    radians = datum.axis_info[0].unit_conversion_factor
    meridian = datum.prime_meridian
    origin = meridian.longitude * float(meridian.unit_conversion_factor) if meridian else 0.0
    return np.degrees(latitude * radians), np.degrees(longitude * radians + origin)


def _outside(latitude: np.ndarray, longitude: np.ndarray, grid: CRS) -> np.ndarray:
    if grid.area_of_use is None:
        return np.zeros(len(latitude), bool)
    west, south, east, north = grid.area_of_use.bounds
    width = east - west if east > west else east - west + 360
    beside = (longitude - west + _MARGIN_DEG) % 360 > width + 2 * _MARGIN_DEG
    return beside | (latitude < south - _MARGIN_DEG) | (latitude > north + _MARGIN_DEG)


def _shift(latitude: np.ndarray, longitude: np.ndarray, datum: CRS) -> Positions:
    """By the one transformation that PROJ ranks first for the whole route, so that the line gets no steps."""
    if datum.equals(WGS_84, ignore_axis_order=True):
        return Positions(latitude, longitude, [])
    area = _bounds(*_greenwich_degrees(latitude, longitude, datum))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Best transformation is not available")  # the note gives the accuracy
        # A "ballpark" transformation is PROJ's name for taking one datum for the other.
        group = TransformerGroup(datum, WGS_84, always_xy=True, area_of_interest=area, allow_ballpark=False)
    for transformer in group.transformers:
        east, north = transformer.transform(longitude, latitude)
        if np.isfinite(north).all():
            accuracy = f", to about {max(transformer.accuracy, 1):.0f} m" if transformer.accuracy >= 0 else ""
            return Positions(north, east, [f"The route was converted from {datum.name} to WGS 84{accuracy}."])
    raise CablescaleError(
        f"PROJ has no conversion from {datum.name} near latitude {latitude[0]:.2f}, longitude {longitude[0]:.2f}. "
        "Check the datum, or convert the coordinates to WGS 84."
    )


def _bounds(latitude: np.ndarray, longitude: np.ndarray) -> AreaOfInterest:
    """West is greater than east for a route across the antimeridian."""
    unwrapped = np.unwrap(longitude, period=360)
    west, east = (np.array([unwrapped.min() - _PAD_DEG, unwrapped.max() + _PAD_DEG]) + 180) % 360 - 180
    return AreaOfInterest(west, max(latitude.min() - _PAD_DEG, -90), east, min(latitude.max() + _PAD_DEG, 90))


def _agreed(readings: Sequence[Positions], frame: Frame) -> Positions:
    first, *others = readings
    for other in others:
        *_, apart_m = Geod(ellps="WGS84").inv(first.longitude, first.latitude, other.longitude, other.latitude)
        if apart_m.max() > _AGREEMENT_M:
            raise CablescaleError(
                f"{frame.text!r} names reference systems that lie {apart_m.max():,.0f} m apart. "
                "Keep only the one that the coordinates are in."
            )
    return first
