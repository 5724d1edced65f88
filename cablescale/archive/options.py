"""What a user may say about an archive: facts that it lacks or has wrong, and the part to read."""

import re
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from cablescale.archive.metadata.file_names import reading_of
from cablescale.archive.metadata.iso_times import iso_to_ns

Quantity = Literal["strain", "strain_rate", "phase", "phase_rate", "velocity", "counts"]


def moment_ns(moment: float | str, origin_ns: int) -> int:
    """Nanoseconds since 1970 of an ISO time, or of a number of seconds after `origin_ns`."""
    return iso_to_ns(moment) if isinstance(moment, str) else origin_ns + round(moment * 1e9)


def _iso_text(value: Any) -> str:
    text = value.isoformat() if isinstance(value, date) else str(value)
    iso_to_ns(text)
    return text


def _seconds_or_iso_text(value: Any) -> float | str:
    if getattr(getattr(value, "dtype", None), "kind", "") == "M":
        return _iso_text(value)
    try:
        return float(value)
    except (TypeError, ValueError):
        return _iso_text(value)


def _snake_case(value: Any) -> Any:
    return re.sub(r"[ -]", "_", value.strip().lower()) if isinstance(value, str) else value


def _checked_name_format(text: str) -> str:
    reading_of(text)
    return text


IsoTime = Annotated[str, BeforeValidator(_iso_text)]
Moment = Annotated[float | str, BeforeValidator(_seconds_or_iso_text)]


def refuse_backwards(name: str, moments: tuple[Moment, Moment] | None) -> None:
    """Seconds and a date cannot be compared until the archive is open."""
    if moments and type(moments[0]) is type(moments[1]) and moment_ns(moments[0], 0) >= moment_ns(moments[1], 0):
        raise ValueError(f"{name} must run from the earlier time to the later")


class ReadOptions(BaseModel):
    """Each value that is given overrides what the archive says."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    variable: str | None = Field(
        default=None, description="Name of the data variable, or code of the traces, where there are several."
    )
    time_axis: Literal["first", "second"] | None = Field(
        default=None, description="Which of the array's two dimensions is time: first or second."
    )
    spacing: float | None = Field(default=None, gt=0, description="Channel spacing in metres.")
    rate: float | None = Field(default=None, gt=0, description="Sampling rate in Hz.")
    start: IsoTime | None = Field(
        default=None, description="Time of the first sample, ISO 8601; UTC if it has no zone."
    )
    name_format: Annotated[str, AfterValidator(_checked_name_format)] | None = Field(
        default=None, description="How each file's name gives its start, as a strftime pattern."
    )
    gauge_length: float | None = Field(default=None, gt=0, description="Gauge length in metres.")
    distance_origin: float | None = Field(default=None, description="Distance of the nearest channel in metres.")
    quantity: Annotated[Quantity, BeforeValidator(_snake_case)] | None = Field(
        default=None, description="What the values measure."
    )
    time_range: tuple[Moment, Moment] | None = Field(
        default=None, description="Read only FROM TO: seconds from the start, or ISO times."
    )
    distance_range: tuple[float, float] | None = Field(
        default=None, description="Read only FROM TO metres along the fibre."
    )

    @property
    def start_day_ns(self) -> int | None:
        """`start`, if it is a date alone. It then dates files whose names give only the time of day."""
        return iso_to_ns(self.start) if self.start and re.fullmatch(r"[\d-]{8,10}", self.start.strip()) else None

    @model_validator(mode="after")
    def _ranges_run_forward(self) -> Self:
        if self.distance_range and self.distance_range[0] >= self.distance_range[1]:
            raise ValueError("distance_range must run from the smaller distance to the larger")
        refuse_backwards("time_range", self.time_range)
        return self
