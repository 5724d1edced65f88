"""A cable whose samples are generated as they are read. As a script, it is `cablescale` with one more format.

The archive is a file NAME.generated that holds a `GeneratedCable` as JSON. Workers are sent its `Grid`, like that of
any other format, and import this module to read it.
"""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

import numpy as np
from generated_events import GeneratedEvent, draw_events

from cablescale.archive.formats.base import Candidate, Format
from cablescale.archive.options import ReadOptions
from cablescale.archive.reading.grid import Fetch, Grid, Packing, Tile, as_slice, split_at_multiples
from cablescale.archive.recording import Piece, Recording

SUFFIX = ".generated"
START_NS = 1_735_689_600 * 10**9  # the first of January 2025
SPACING_M = 10.0
CHUNKS = (2048, 512)  # as `cablescale simulate` writes them

_NOISE_STRAIN = 1e-9
_GAIN_SPREAD = 0.3  # of the logarithm of each channel's gain
_RISE_DB = 10.0  # of the gain, from the start of the cable to its end


@dataclass(frozen=True)
class GeneratedCable:
    channels: int
    samples: int
    rate_hz: float
    event_count: int
    seed: int

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @property
    def distance_m(self) -> np.ndarray:
        return SPACING_M * np.arange(self.channels)

    def fill(self, out: np.ndarray, samples: range, channels: range) -> None:
        """A rectangle within one chunk. Events are made for all of it, so that any part is rounded alike."""
        from generated_noise import fill_with_noise  # a rerun reads nothing, and need not load numba

        gains = _gains(self)[as_slice(channels)]
        fill_with_noise(out, self.seed, samples.start, channels.start, gains)
        top = samples.start - samples.start % CHUNKS[0]
        left = channels.start - channels.start % CHUNKS[1]
        time_s = np.arange(top, top + CHUNKS[0]) / self.rate_hz
        distance_m = SPACING_M * np.arange(left, left + CHUNKS[1])
        for event in events_of(self):
            start_s, end_s, start_m, end_m = event.box
            if start_s <= time_s[-1] and time_s[0] <= end_s and start_m <= distance_m[-1] and distance_m[0] <= end_m:
                signal = np.zeros(CHUNKS, np.float32)
                event.add_to(signal, time_s, distance_m)
                out += gains * signal[as_slice(samples, top), as_slice(channels, left)]


@cache
def events_of(cable: GeneratedCable) -> list[GeneratedEvent]:
    duration_s = cable.samples / cable.rate_hz
    return draw_events(cable.event_count, duration_s, SPACING_M * cable.channels, cable.rate_hz, cable.seed)


@cache
def _gains(cable: GeneratedCable) -> np.ndarray:
    scatter = np.exp(_GAIN_SPREAD * np.random.default_rng([cable.seed, 1]).standard_normal(cable.channels))
    return (_NOISE_STRAIN * scatter * 10 ** (np.linspace(0, _RISE_DB, cable.channels) / 20)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class GeneratedGrid(Grid):
    cable: GeneratedCable
    dtype = np.dtype(np.float32)
    chunks = CHUNKS
    packing = Packing()

    @contextmanager
    def opened(self) -> Iterator[Fetch]:
        buffers = [np.empty(CHUNKS[0] * CHUNKS[1], np.float32) for _ in range(2)]

        def tiles(samples: range, channels: range) -> Iterator[Tile]:
            for rows in split_at_multiples(samples, CHUNKS[0]):
                for columns in split_at_multiples(channels, CHUNKS[1]):
                    buffers.reverse()
                    values = buffers[0][: len(rows) * len(columns)].reshape(len(rows), len(columns))
                    self.cable.fill(values, rows, columns)
                    yield Tile(rows, columns, values)

        yield tiles

    def version(self, samples: range) -> bytes:
        return self.cable.to_json().encode()


def _read(candidate: Candidate, options: ReadOptions) -> list[Recording]:
    cable = GeneratedCable(**json.loads(Path(candidate.location.path).read_text()))
    whole = Piece(0, cable.samples, START_NS, 1e9 / cable.rate_hz)
    name = str(candidate.location)
    return [Recording(name, GeneratedGrid(cable), [whole], cable.distance_m, SPACING_M, "strain", "m/m")]


def run_command() -> int:
    from cablescale.archive.formats import registry
    from cablescale.cli import main

    generated = Format("a generated cable", lambda candidate: candidate.suffix == SUFFIX, _read, (SUFFIX,))
    registry.FORMATS = (generated, *registry.FORMATS)
    return main()


if __name__ == "__main__":
    import generated_cable  # by its own name, under which workers can import its classes

    sys.exit(generated_cable.run_command())
