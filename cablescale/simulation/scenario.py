"""What to simulate: the keys of a scenario file. Every `amplitude` is a multiple of the instrument noise."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, ValidationError, model_validator

from cablescale.core.files.textfile import read_toml
from cablescale.errors import CablescaleError
from cablescale.simulation.seabed import (
    Decibels,
    Drag,
    Earthquake,
    Fading,
    Laser,
    Microseism,
    OceanSwell,
    Ship,
    SoftGround,
    Whale,
)
from cablescale.simulation.table import Table


class Waves(Table):
    """rho u_tt = T u_xx - c u_t + f, stirred by a force that is white in space and time."""

    amplitude: NonNegativeFloat = 3.0
    density: PositiveFloat = 10.0  # rho, kg/m
    tension: PositiveFloat = 400_000.0  # T, N
    damping: PositiveFloat = 20.0  # c, N s/m per metre
    anchored: bool = False  # otherwise the cable goes on beyond the first and last channel
    refinement: int = Field(default=1, ge=1, le=16)  # grid cells per channel

    @property
    def speed_mps(self) -> float:
        return float(np.sqrt(self.tension / self.density))


class Noise(Table):
    """The interrogator's own noise."""

    level: PositiveFloat = 1e-9  # rms, in strain or strain/s
    correlation: float = Field(default=0.0, gt=-1, lt=1)  # of consecutive samples
    tail_dof: float | None = Field(default=None, gt=2)  # Student's t in place of a Gaussian
    spread: NonNegativeFloat = 0.0  # of the logarithm of each channel's level
    rise_db: Decibels = 0.0  # from the start of the cable to its end


class Swell(Table):
    amplitude: NonNegativeFloat
    period_s: PositiveFloat = 10.0
    wavelength_m: PositiveFloat = 150.0


class Tone(Table):
    amplitude: NonNegativeFloat
    frequency_hz: PositiveFloat
    position_m: float | None = None  # everywhere when absent
    width_m: NonNegativeFloat = 0.0


class Fault(Table):
    """`dead` gives zeros and `missing` NaN; `loud` multiplies by the amplitude; `spike` and `step` add it."""

    kind: Literal["dead", "missing", "loud", "spike", "step"]
    position_m: float | None = None  # every channel when absent
    width_m: NonNegativeFloat = 0.0
    start_s: NonNegativeFloat = 0.0
    duration_s: PositiveFloat | None = None  # to the end when absent
    amplitude: float = 40.0


class Event(Table):
    """`force_n` acts on the cable and radiates; `amplitude` shakes the fibre in place, within `band_hz`."""

    kind: Literal["sustained", "vibration", "moving", "cable-wide"]
    start_s: NonNegativeFloat
    duration_s: PositiveFloat
    position_m: float = 0.0  # where it starts, or arrives first
    force_n: float = 0.0
    amplitude: NonNegativeFloat = 0.0
    speed_mps: float | None = None
    width_m: PositiveFloat = 30.0  # at half the amplitude
    band_hz: tuple[PositiveFloat, PositiveFloat] | None = None
    rise_s: PositiveFloat | None = None  # a sustained load builds up over this time
    fall_s: PositiveFloat | None = None  # and is released over this time

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        if self.kind == "sustained" and (self.amplitude or self.band_hz or not self.force_n):
            raise ValueError("a sustained event takes force_n, and neither amplitude nor band_hz")
        if self.kind == "cable-wide" and (self.force_n or not self.amplitude):
            raise ValueError("a cable-wide event takes amplitude, not force_n")
        if not (self.force_n or self.amplitude):
            raise ValueError(f"a {self.kind} event needs amplitude or force_n")
        if self.speed_mps == 0 or (self.kind == "moving" and self.speed_mps is None):
            raise ValueError(f"a {self.kind} event needs a speed_mps other than 0")
        if self.kind in ("sustained", "vibration") and self.speed_mps is not None:
            raise ValueError('an event with speed_mps is of kind "moving" or "cable-wide"')
        if self.band_hz and self.band_hz[0] > self.band_hz[1]:
            raise ValueError("band_hz is [low, high]")
        if self.kind != "sustained" and (self.rise_s or self.fall_s):
            raise ValueError('rise_s and fall_s are for an event of kind "sustained"')
        if (self.rise_s or 0) + (self.fall_s or 0) > self.duration_s:
            raise ValueError("duration_s includes rise_s and fall_s; make it at least their sum")
        return self


class Scenario(Table):
    length_m: PositiveFloat = 5000.0
    duration_s: PositiveFloat = 120.0
    spacing_m: PositiveFloat = 10.0
    rate_hz: PositiveFloat = 100.0
    gauge_m: PositiveFloat | None = None  # the spacing when absent
    quantity: Literal["strain", "strain_rate"] = "strain"
    start: datetime = datetime(2025, 1, 1, tzinfo=UTC)
    seed: int = Field(default=0, ge=0)
    coupling_spread: NonNegativeFloat = 0.0  # of the logarithm of each channel's sensitivity
    drift: PositiveFloat = 1.0  # waves and noise end this many times louder than they start
    waves: Waves = Waves()
    noise: Noise = Noise()
    swell: Swell | None = None
    tone: tuple[Tone, ...] = ()
    fault: tuple[Fault, ...] = ()
    event: tuple[Event, ...] = ()
    ocean_swell: OceanSwell | None = None
    microseism: Microseism | None = None
    fading: Fading | None = None
    laser: Laser | None = None
    soft_ground: tuple[SoftGround, ...] = ()
    ship: tuple[Ship, ...] = ()
    drag: tuple[Drag, ...] = ()
    whale: tuple[Whale, ...] = ()
    earthquake: tuple[Earthquake, ...] = ()

    @property
    def off_fibre(self) -> tuple[Ship | Drag | Whale | Earthquake, ...]:
        return (*self.ship, *self.drag, *self.whale, *self.earthquake)

    @property
    def on_fibre(self) -> tuple[Event, ...]:
        """The events, and then the loads in which drags end."""
        snags = [
            Event(
                kind="sustained",
                start_s=drag.time_s,
                duration_s=drag.load_s,
                position_m=drag.position_m,
                force_n=drag.load_n,
            )
            for drag in self.drag
            if drag.load_n
        ]
        return (*self.event, *snags)

    @property
    def samples(self) -> int:
        return round(self.duration_s * self.rate_hz)

    @property
    def distance_m(self) -> np.ndarray:
        return np.arange(round(self.length_m / self.spacing_m)) * self.spacing_m

    @property
    def gauge_length_m(self) -> float:
        return self.gauge_m or self.spacing_m

    @property
    def start_ns(self) -> int:
        start = self.start.astimezone(UTC) if self.start.tzinfo else self.start
        return int(np.datetime64(start.replace(tzinfo=None), "ns").astype(np.int64))

    def loudness(self, time_s: np.ndarray) -> np.ndarray:
        """The factor by which `drift` has raised the waves and the noise."""
        return self.drift ** (time_s / self.duration_s)

    @model_validator(mode="after")
    def _everything_fits(self) -> Self:
        if self.samples < 1 or round(self.length_m / self.spacing_m) < 1:
            raise ValueError("length_m and duration_s must hold at least one channel and one sample")
        for drag in self.drag:
            if drag.load_n and not 0 <= drag.time_s < self.duration_s:
                raise ValueError(f"a drag with load_n snags at time_s; use 0 to less than {self.duration_s:g}")
        for source in self.off_fibre:
            source.check_fits(self.rate_hz)
            if source.start_s is not None and source.start_s >= self.duration_s:
                raise ValueError(f"start_s {source.start_s:g} is after the end; use less than {self.duration_s:g}")
        placed: list[Event | Fault | Tone | SoftGround] = [*self.on_fibre, *self.fault, *self.tone, *self.soft_ground]
        for item in placed:
            if item.position_m is not None and not 0 <= item.position_m <= self.length_m:
                raise ValueError(f"position_m {item.position_m:g} is off the cable; use 0 to {self.length_m:g}")
            if isinstance(item, Event | Fault) and item.start_s >= self.duration_s:
                raise ValueError(f"start_s {item.start_s:g} is after the end; use less than {self.duration_s:g}")
        frequencies = [tone.frequency_hz for tone in self.tone] + [e.band_hz[1] for e in self.event if e.band_hz]
        frequencies += [sea.band_hz[1] for sea in (self.ocean_swell, self.microseism) if sea]
        if max(frequencies, default=0) > self.rate_hz / 2:
            raise ValueError(f"{max(frequencies):g} Hz is above half of rate_hz; lower it or raise rate_hz")
        return self


def read_scenario(path: str | Path) -> Scenario:
    try:
        return Scenario.model_validate(read_toml(path))
    except ValidationError as error:
        problems = "".join(f"\n  {_describe(problem)}" for problem in error.errors())
        raise CablescaleError(f"The scenario {path} cannot be used:{problems}") from None


def _describe(problem: Any) -> str:
    place = " ".join(str(part + 1) if isinstance(part, int) else part for part in problem["loc"])
    message = problem["msg"].removeprefix("Value error, ")
    return f"{place}: {message}" if place else message


def default_scenario() -> Scenario:
    """20 km for three minutes, with one clear event of each kind."""
    return Scenario(
        length_m=20_000,
        duration_s=180,
        coupling_spread=0.2,
        noise=Noise(correlation=0.3, spread=0.1),
        event=(
            Event(kind="sustained", start_s=30, duration_s=15, position_m=4200, force_n=0.02),
            Event(kind="vibration", start_s=55, duration_s=8, position_m=15_300, amplitude=4),
            Event(kind="moving", start_s=75, duration_s=40, position_m=9000, speed_mps=12, amplitude=4),
            Event(kind="cable-wide", start_s=140, duration_s=15, position_m=20_000, speed_mps=5000, amplitude=8),
        ),
    )
