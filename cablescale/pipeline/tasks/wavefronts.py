"""Pass 3 on a worker: read a few windows of one event, and fit its wavefronts."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cablescale.archive.base import Hole, Reader
from cablescale.sources.wavefronts.aperture import Aperture
from cablescale.sources.wavefronts.course import Approach, Fix
from cablescale.sources.wavefronts.passage import Passage, describe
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


class FitResult(NamedTuple):
    stored: bytes
    readable: bool


def fit_event(job: FitJob) -> FitResult:
    detected, channels = job.target
    unreadable: list[Hole] = []

    def read(start_s: float, duration_s: float) -> np.ndarray | None:
        count = round(duration_s * detected.rate_hz)
        for stint_s, samples in job.stints:
            first = round((start_s - stint_s) * detected.rate_hz)
            held = samples[max(first, 0) : max(first + count, 0)]
            if len(held) >= _LEAST_SHARE * count:
                pieces = []
                for block in job.reader.blocks(held.start, held.stop, channels.start, channels.stop):
                    pieces.append(block.values[:, :: channels.step].copy())
                    unreadable.extend(hole for hole in block.holes if hole.unreadable)
                return np.concatenate(pieces)
        return None

    return FitResult(passage_to_bytes(describe(detected, job.aperture, read)), not unreadable)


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
