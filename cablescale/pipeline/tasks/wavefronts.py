"""Pass 3 on a worker: read a few windows of one event, and fit its wavefronts."""

import json
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cablescale.archive.base import Reader
from cablescale.archive.reading.grid import as_slice, overlap
from cablescale.sources.wavefronts.aperture import Aperture
from cablescale.sources.wavefronts.course import Approach, Fix, Passage
from cablescale.sources.wavefronts.targets import FitTarget

_LEAST_SHARE = 0.7  # of a window that a stint must hold


@dataclass(frozen=True)
class FitJob:
    event_id: str
    key: str
    target: FitTarget
    aperture: Aperture
    reader: Reader
    stints: Sequence[tuple[float, range]]  # the time of the first sample, as the target counts it, and the samples
    kept_chunks: Sequence[range] = ()  # the samples of the stints, chunk by chunk, if those are worth keeping


class FitResult(NamedTuple):
    stored: bytes
    readable: bool


class WindowReader:
    """The windows of a brief event share their chunks, and decoding one takes longer than a fit."""

    def __init__(self, job: FitJob) -> None:
        self.readable = True  # all that was asked for
        self._job = job
        self._kept: dict[range, np.ndarray] = {}

    def __call__(self, start_s: float, duration_s: float) -> np.ndarray | None:
        """(time, channel), or None if no stint holds most of the window."""
        rate_hz = self._job.target.detected.rate_hz
        count = round(duration_s * rate_hz)
        for stint_s, samples in self._job.stints:
            first = round((start_s - stint_s) * rate_hz)
            held = samples[max(first, 0) : max(first + count, 0)]
            if len(held) >= _LEAST_SHARE * count:
                return self._from_kept(held) if self._job.kept_chunks else self._read(held)
        return None

    def _from_kept(self, samples: range) -> np.ndarray:
        chunks = self._job.kept_chunks
        first = bisect_right(chunks, samples.start, key=lambda chunk: chunk.stop)
        stop = bisect_left(chunks, samples.stop, key=lambda chunk: chunk.start)
        pieces = []
        for chunk in chunks[first:stop]:
            if chunk not in self._kept:
                self._kept[chunk] = self._read(chunk)
            pieces.append(self._kept[chunk][as_slice(overlap(samples, chunk), chunk.start)])
        return np.concatenate(pieces)

    def _read(self, samples: range) -> np.ndarray:
        channels = self._job.target.channels
        values = np.empty((len(samples), len(channels)), np.float32)
        for block in self._job.reader.blocks(samples.start, samples.stop, channels.start, channels.stop):
            top = block.first - samples.start
            values[top : top + len(block.values)] = block.values[:, :: channels.step]
            self.readable = self.readable and not any(hole.unreadable for hole in block.holes)
        return values


def fit_event(job: FitJob) -> FitResult:
    from cablescale.sources.wavefronts.passage import describe  # a rerun need not load the compiler

    read = WindowReader(job)
    passage = describe(job.target.detected, job.aperture, read)
    return FitResult(passage_to_bytes(passage), read.readable)


def passage_to_bytes(passage: Passage | None) -> bytes:
    return json.dumps({"passage": passage}, default=lambda array: array.tolist()).encode()


def passage_from_bytes(data: bytes) -> Passage | None:
    """Raises ValueError if the file is damaged, as after a power cut."""
    try:
        stored = json.loads(data)["passage"]
        if stored is None:
            return None
        approach, wave_speed_mps, coherence, fixes = stored
        return Passage(Approach(*approach), wave_speed_mps, coherence, [Fix(*fix) for fix in fixes])
    except (KeyError, TypeError) as error:
        raise ValueError("not a stored passage") from error
