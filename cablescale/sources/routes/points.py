"""Put surveyed points, from a file of any form, in order, and refuse those that cannot be true."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cablescale.errors import CablescaleError
from cablescale.sources.routes.geodesy import leg_lengths

_DEPTH_LIMITS_M = (-9000.0, 12500.0)  # the highest mountain, the deepest borehole
_SAME_DISTANCE_M = 1e-3
_SURVEY_ERROR_M = 100.0
# Fibre cannot be shorter than the ground that it crosses. A rough sketch earns a note; beyond this ratio it is a wrong
# unit, a lost sign or a placeholder such as (0, 0).
_IMPOSSIBLE_STRETCH = 300.0


class Points(NamedTuple):
    """In degrees (WGS 84) and metres."""

    distance_m: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    depth_m: np.ndarray
    labels: Sequence[str]  # name them in messages, as in 'line 7'
    notes: Sequence[str]


def along_the_fibre(points: Points) -> Points:
    """Points may come in any order and may repeat."""
    distance_m, latitude, longitude, depth_m, labels, notes = points
    check_positions(latitude, longitude, labels)
    _refuse(~np.isfinite(distance_m), labels, distance_m, "the distance is missing. Fill it in or remove the point.")
    impossible = (depth_m < _DEPTH_LIMITS_M[0]) | (depth_m > _DEPTH_LIMITS_M[1])
    _refuse(impossible, labels, depth_m, "a depth of {:g} m is impossible. Check its unit, or leave it empty.")

    order = np.argsort(distance_m, kind="stable")
    fibre_m = np.diff(distance_m[order])
    ground_m = leg_lengths(latitude[order], longitude[order])
    repeated = fibre_m < _SAME_DISTANCE_M

    def leg(index: int) -> str:
        ends = f"{labels[order[index]]} and {labels[order[index + 1]]}"
        return f"{ends} are {ground_m[index]:,.0f} m apart on the ground but {fibre_m[index]:,.0f} m along the fibre"

    broken = ground_m > np.where(repeated, _SURVEY_ERROR_M, _IMPOSSIBLE_STRETCH * np.maximum(fibre_m, _SURVEY_ERROR_M))
    if broken.any():
        raise CablescaleError(f"{leg(int(broken.argmax()))}. Check their coordinates and the unit of distance.")
    stretched = ground_m > 1.5 * fibre_m + _SURVEY_ERROR_M
    if stretched.any():
        notes = [*notes, f"The route looks wrong: {leg(int(stretched.argmax()))}."]

    kept = order[np.concatenate([[True], ~repeated])]
    if len(kept) < 2:
        raise CablescaleError("all its points are at one distance. A route needs at least two.")
    east = np.where(longitude > 180, longitude - 360, longitude)
    kept_labels = [labels[index] for index in kept]
    return Points(distance_m[kept], latitude[kept], east[kept], depth_m[kept], kept_labels, list(dict.fromkeys(notes)))


def check_present(first: np.ndarray, second: np.ndarray, labels: Sequence[str], names: str) -> None:
    if len(labels) < 2:
        raise CablescaleError(f"a route needs at least two points with coordinates, and it has {len(labels)}.")
    _refuse(np.isnan(first) | np.isnan(second), labels, first, f"{names} is missing. Fill it in or remove the point.")


def check_positions(latitude: np.ndarray, longitude: np.ndarray, labels: Sequence[str]) -> None:
    check_present(latitude, longitude, labels, "latitude or longitude")
    check_ranges(latitude, longitude, labels)


def check_ranges(latitude: np.ndarray, longitude: np.ndarray, labels: Sequence[str]) -> None:
    advice = "Check that latitude and longitude are not swapped, or if these are not degrees, name their system."
    _refuse(np.abs(latitude) > 90, labels, latitude, "latitude {:.10g} is outside -90 to 90. " + advice)
    outside = (longitude < -180) | (longitude > 360)
    _refuse(outside, labels, longitude, "longitude {:.10g} is outside -180 to 360. " + advice)


def json_numbers(values: Sequence[object], labels: Sequence[str], name: str) -> np.ndarray:
    """Numbers from JSON, where they are sometimes quoted; null becomes NaN."""
    if set(map(type, values)) <= {float, int, type(None)}:
        with suppress(OverflowError):
            return np.array(values, float)
    numbers = np.full(len(values), np.nan)
    for index, value in enumerate(values):
        try:
            numbers[index] = np.nan if value in (None, "") else float(str(value))
        except ValueError:
            raise CablescaleError(f"{labels[index]}: {name} {value!r} is not a number. Correct it.") from None
    return numbers


def _refuse(wrong: np.ndarray, labels: Sequence[str], values: np.ndarray, problem: str) -> None:
    if wrong.any():
        first = int(wrong.argmax())
        raise CablescaleError(f"{labels[first]}: {problem.format(values[first])}")
