"""Xdas's sampled coordinates: a step, and the first value and length of each stretch that keeps to it."""

import posixpath
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cablescale.archive.metadata.attributes import Attributes
from cablescale.archive.metadata.variables import Variable
from cablescale.errors import CablescaleError


class Sampled(NamedTuple):
    starts: Variable
    lengths: np.ndarray
    step: float
    step_units: str  # empty if they are those of `starts`

    @property
    def firsts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths


def find_sampled(data: Variable, axis: int, variables: list[Variable]) -> Sampled | None:
    by_path = {variable.path: variable for variable in variables}
    stem = posixpath.join(posixpath.dirname(data.path), data.dims[axis]) if data.dims else ""
    starts, lengths, sampling = (by_path.get(f"{stem}_{part}") for part in ("values", "lengths", "sampling"))
    if starts is None or lengths is None or sampling is None:
        return None
    counts = lengths.read(slice(None)).astype(np.int64)
    if counts.shape != starts.shape or counts.sum() != data.shape[axis] or (counts < 1).any():
        raise CablescaleError(f"the lengths in {lengths.name!r} do not add up to the {data.shape[axis]} of the data")
    stated = Attributes(sampling.attrs)
    if numerator := stated.text("samplingnumerator"):  # `sampling_interval` is then rounded down
        step = float(numerator) / float(stated.text("samplingdenominator"))
        return Sampled(starts, counts, step, stated.text("samplingnumeratorunits"))
    if interval := stated.text("samplinginterval"):
        return Sampled(starts, counts, float(interval), stated.text("samplingintervalunits"))
    # Before Xdas 0.2.10 the step was the variable's own value.
    return Sampled(starts, counts, float(sampling.read(())), stated.units)  # type: ignore[arg-type]


def expanded(data: Variable, axis: int, variables: list[Variable]) -> list[Variable]:
    """The sampled coordinate of a short axis as an ordinary one, or nothing."""
    sampled = find_sampled(data, axis, variables)
    if sampled is None:
        return []
    within = np.arange(data.shape[axis]) - np.repeat(sampled.firsts, sampled.lengths)
    values = np.repeat(sampled.starts.read(slice(None)), sampled.lengths) + sampled.step * within
    path = sampled.starts.path.removesuffix("_values")
    dims = (data.dims[axis],)
    return [
        replace(sampled.starts, path=path, dims=dims, shape=values.shape, dtype=values.dtype, read=values.__getitem__)
    ]
