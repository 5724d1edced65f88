"""The keys of a scenario file that describe a seabed: its noise, and the sources off the fibre."""

from typing import Annotated, ClassVar, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from cablescale.simulation.table import Table

HIGHEST_DEFAULT_FREQUENCY = 0.45  # of the sampling rate
NARROWEST_SOURCE_BAND_HZ = 1.0  # the noise in a narrower one cannot be measured well


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("give the smaller number first: [low, high]")
    return pair


Range = Annotated[tuple[PositiveFloat, PositiveFloat], AfterValidator(_ascending)]
Decibels = Annotated[float, Field(ge=-120, le=120)]


class OceanSwell(Table):
    """Surface gravity waves, felt as pressure on the seabed."""

    level_db: Decibels  # rms over `noise.level`, where the swell is strongest
    depth_m: PositiveFloat = 30.0
    period_s: PositiveFloat = 10.0  # of the spectral peak
    band_hz: Range = (0.06, 0.25)
    opposing: float = Field(default=0.2, ge=0, le=1)  # share of the power that runs toward smaller distance
    variation: float = Field(default=5.0, ge=1)  # strongest rms on the cable over the weakest
    variation_m: PositiveFloat = 300.0  # the shortest distance from a strong place to a weak one


class Microseism(Table):
    """Dispersive Scholte waves that run both ways."""

    level_db: Decibels  # rms over `noise.level`, on firm ground
    band_hz: Range = (0.17, 1.5)


class Fading(Table):
    """Gauges whose noise rises and recovers."""

    per_km_hour: PositiveFloat = 10.0
    depth_db: Range = (10.0, 20.0)
    duration_s: Range = (120.0, 900.0)
    unwrap_steps: NonNegativeFloat = 0.0  # mean number in one fade
    step_amplitude: PositiveFloat = 100.0


class Laser(Table):
    """White noise that is the same on every channel."""

    level_db: Decibels = -17.0  # median rms over `noise.level`
    wander_db: NonNegativeFloat = 3.0  # standard deviation of that level
    wander_s: PositiveFloat = 120.0  # the shortest period of the wander


class SoftGround(Table):
    """A patch that amplifies earthquakes and the microseism."""

    position_m: float
    width_m: PositiveFloat = 200.0  # at half the effect
    gain: PositiveFloat = 3.0
    coda_factor: PositiveFloat = 2.0  # the coda lasts this many times longer


class OffFibre(Table):
    """A source whose waves travel to the fibre through the water or the ground."""

    name: ClassVar[str]
    default_band_hz: ClassVar[tuple[float, float]]

    snr_db: Decibels  # its peak power over that of the noise in its band
    position_m: float  # along the cable's line; it may lie beyond an end
    band_hz: Range | None = None

    def band_at(self, rate_hz: float) -> tuple[float, float]:
        """The band as given, or as much of the default band as the sampling rate holds."""
        if self.band_hz:
            return self.band_hz
        low_hz, high_hz = self.default_band_hz
        return low_hz, min(high_hz, HIGHEST_DEFAULT_FREQUENCY * rate_hz)

    def check_fits(self, rate_hz: float) -> None:
        low_hz, high_hz = self.band_at(rate_hz)
        if high_hz > rate_hz / 2:
            raise ValueError(f"the {self.name}'s {high_hz:g} Hz is above half of rate_hz; lower it or raise rate_hz")
        if high_hz - low_hz < NARROWEST_SOURCE_BAND_HZ:
            raise ValueError(
                f"the {self.name}'s band from {low_hz:g} Hz is under {NARROWEST_SOURCE_BAND_HZ:g} Hz wide at this "
                "rate_hz; give a wider or lower band_hz, or raise rate_hz"
            )


class PointSource(OffFibre):
    """At `time_s` it is abreast of `position_m`, `offset_m` to the side and `height_m` above the cable."""

    spreading: ClassVar[float] = 1.0  # amplitude falls as range to this power

    time_s: float
    offset_m: float = 0.0
    height_m: PositiveFloat = 100.0
    speed_mps: NonNegativeFloat = 6.0  # over the ground
    course_deg: float = 90.0  # 0 is along the cable toward larger distance, 90 toward larger offset
    wave_speed_mps: PositiveFloat = 1500.0
    attenuation_db_per_km: NonNegativeFloat = 8.0
    start_s: NonNegativeFloat | None = None  # it sounds from before the record when absent
    duration_s: PositiveFloat | None = None  # to the end when absent

    @property
    def sounds_from_s(self) -> float:
        return -float("inf") if self.start_s is None else self.start_s

    @property
    def sounds_until_s(self) -> float:
        return float("inf") if self.duration_s is None else (self.start_s or 0.0) + self.duration_s

    @model_validator(mode="after")
    def _slower_than_its_waves(self) -> Self:
        if self.speed_mps > self.wave_speed_mps / 10:
            raise ValueError("speed_mps must be under a tenth of wave_speed_mps; lower it or raise wave_speed_mps")
        return self


class Ship(PointSource):
    """Broadband noise with tones."""

    name = "ship"
    default_band_hz = (10.0, 90.0)

    tones: int = Field(default=3, ge=0, le=32)
    tone_share: float = Field(default=0.3, ge=0, le=1)  # of the power


class Drag(PointSource):
    """A trawl or an anchor: bursts of Scholte waves. With `load_n` it snags on the cable at `time_s`."""

    name = "drag"
    default_band_hz = (2.0, 20.0)
    spreading = 0.5  # an interface wave spreads in two dimensions

    height_m: PositiveFloat = 2.0
    speed_mps: NonNegativeFloat = 2.0
    wave_speed_mps: PositiveFloat = 250.0
    attenuation_db_per_km: NonNegativeFloat = 40.0
    bursts_per_s: float = Field(default=0.7, gt=0, le=100)
    load_n: float = 0.0
    load_s: PositiveFloat = 60.0

    @property
    def sounds_until_s(self) -> float:
        until_s = super().sounds_until_s
        return min(until_s, self.time_s) if self.load_n else until_s

    @model_validator(mode="after")
    def _snags_on_the_cable(self) -> Self:
        if self.load_n and self.offset_m:
            raise ValueError("a drag with load_n snags on the cable at time_s; leave out offset_m")
        return self


class Whale(PointSource):
    """A fin whale's train of downward sweeps."""

    name = "whale"
    default_band_hz = (14.0, 24.0)

    time_s: float = 0.0
    speed_mps: NonNegativeFloat = 0.0
    attenuation_db_per_km: NonNegativeFloat = 0.5
    call_s: PositiveFloat = 0.7
    interval_s: PositiveFloat = 18.0

    @model_validator(mode="after")
    def _calls_are_apart(self) -> Self:
        if self.interval_s < 2 * self.call_s:
            raise ValueError("interval_s must be at least twice call_s")
        return self


class Earthquake(OffFibre):
    """P, a stronger S, and their codas."""

    name = "earthquake"
    default_band_hz = (2.0, 15.0)

    start_s: NonNegativeFloat  # when P first reaches the cable
    range_m: PositiveFloat = 30_000.0  # from the hypocentre to the cable's line
    p_speed_mps: PositiveFloat = 6000.0
    s_speed_mps: PositiveFloat = 3500.0
    s_over_p_db: Decibels = 10.0
    coda_s: PositiveFloat = 8.0  # the amplitude falls by e in this time

    @model_validator(mode="after")
    def _p_comes_first(self) -> Self:
        if self.s_speed_mps >= self.p_speed_mps:
            raise ValueError("s_speed_mps must be less than p_speed_mps")
        return self
