"""The settings of a scan. The command line, pipeline files and Python all build these models."""

import difflib
import glob
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_serializer, model_validator

from cablescale.archive.options import Moment, ReadOptions, refuse_backwards
from cablescale.catalog.zones import Zone
from cablescale.core.files.redaction import redact
from cablescale.core.options import DetectorOptions, PaperTest
from cablescale.errors import CablescaleError

Model = TypeVar("Model", bound=BaseModel)
_PAPER_ONLY = ("damping", "q", "r", "window", "alpha", "scheme")
_PAPER_NEEDS = ("rho", "tension", "damping", "q", "r", "window", "alpha")

PathOrUrl = Annotated[str, BeforeValidator(lambda value: os.fspath(value) if isinstance(value, os.PathLike) else value)]


def _as_paths(value: Any) -> Any:
    """One path stands for a list of one."""
    if value is None:
        return None
    paths = [value] if isinstance(value, str | os.PathLike) or not isinstance(value, Iterable) else list(value)
    if not paths or not all(isinstance(path, str | os.PathLike) and os.fspath(path).strip() for path in paths):
        raise ValueError("give a file, folder, glob or URL, or a list of them")
    return paths


class Settings(ReadOptions):
    """All that decides one cable's events."""

    nominal: tuple[Moment, Moment] | None = Field(
        default=None, description="A stretch known to be quiet, to calibrate on: seconds from the start, or ISO times."
    )
    calibration: PathOrUrl | None = Field(default=None, description="Use this file from `cablescale calibrate`.")
    false_alarms: float = Field(default=1.0, gt=0, description="False events allowed per 100 km per day (default 1).")
    band: tuple[Annotated[float, Field(ge=0)], float] | None = Field(
        default=None, description="The frequency band of interest, in Hz."
    )
    segment_length: float | None = Field(
        default=None, gt=0, description="Length of a segment's core in metres (default: 256 channels)."
    )
    route: PathOrUrl | None = Field(
        default=None, description="CSV, GeoJSON or FDSN JSON route, for latitude and longitude."
    )
    ais: Annotated[tuple[PathOrUrl, ...] | None, BeforeValidator(_as_paths)] = Field(
        default=None, description="AIS files, folders or globs, to name the vessel behind each event. Needs a route."
    )
    zones: tuple[Zone, ...] = Field(
        default=(),
        description="Name the stretch FROM TO metres; add `mute` or a false-alarm budget of its own. Repeatable.",
    )
    activity: bool = Field(
        default=True, description="Keep the activity map, activity.zarr, when the run ends (default: keep it)."
    )
    rho: float | None = Field(
        default=None, gt=0, description="Mass per length in kg/m. With the tension, loads get a force."
    )
    tension: float | None = Field(default=None, gt=0, description="Tension in N.")
    anchored: bool = Field(default=False, description="The cable is fixed at its first and last scanned channel.")
    test: Literal["auto", "paper"] = Field(
        default="auto",
        description="`paper` is the plain windowed-mean chi-square test, with all of its parameters given.",
    )
    damping: float | None = Field(default=None, ge=0, description="Paper test: damping c, in N s/m per metre.")
    q: float | None = Field(default=None, gt=0, description="Paper test: variance of the force on each node.")
    r: float | None = Field(default=None, gt=0, description="Paper test: variance of the measurement noise.")
    window: int | None = Field(default=None, gt=0, description="Paper test: window M, in samples.")
    alpha: float | None = Field(
        default=None, gt=0, lt=1, description="Paper test: false-alarm probability of one window."
    )
    scheme: Literal["semi-implicit", "euler"] | None = Field(
        default=None, description="Paper test: time stepping, `semi-implicit` (default) or the paper's `euler`."
    )

    @model_validator(mode="after")
    def _ranges_are_in_order(self) -> Self:
        if self.band and self.band[0] >= self.band[1]:
            raise ValueError("band must run from the lower frequency to the higher")
        refuse_backwards("nominal", self.nominal)
        return self

    @model_validator(mode="after")
    def _every_option_has_a_use(self) -> Self:
        if self.test == "paper":
            if missing := [name for name in _PAPER_NEEDS if getattr(self, name) is None]:
                raise ValueError(f"the paper test also needs {', '.join(missing)}")
            if self.band or self.false_alarms != 1 or any(zone.false_alarms for zone in self.zones):
                raise ValueError("the paper test has no band, and alpha sets its threshold: drop band and false_alarms")
        elif unused := [name for name in _PAPER_ONLY if getattr(self, name) is not None]:
            raise ValueError(f"only the paper test uses {', '.join(unused)}: set test to paper, or drop them")
        if (self.rho is None) != (self.tension is None):
            raise ValueError("rho and tension go together: give both or neither")
        if self.ais and not self.route:
            raise ValueError("vessels cannot be placed on the cable without its route: give route as well as ais")
        return self

    @field_serializer("ais", when_used="json-unless-none")
    def _without_credentials(self, sources: tuple[str, ...]) -> list[str]:
        return [redact(source) for source in sources]

    def read_options(self) -> ReadOptions:
        return ReadOptions(**{name: getattr(self, name) for name in ReadOptions.model_fields})

    def detector_options(self) -> DetectorOptions:
        paper = (
            PaperTest(**self.model_dump(include=set(_PAPER_ONLY), exclude_none=True)) if self.test == "paper" else None
        )
        return DetectorOptions(self.band, self.rho, self.tension, self.anchored, paper=paper)


class ClusterSettings(BaseModel):
    """Where the work runs. None of it changes the catalog."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    workers: int | None = Field(
        default=None, gt=0, le=1024, description="Local workers, one core each (default: all cores)."
    )
    scheduler: Any = Field(default=None, description="Use the Dask cluster at this address, such as tcp://head:8786.")
    memory: float | None = Field(
        default=None, gt=0, description="The most memory that one task may need, in GB (default: up to 4)."
    )

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.workers and self.scheduler is not None:
            raise ValueError("workers starts a local cluster and scheduler uses an existing one: give one of them")
        return self


@dataclass(frozen=True, eq=False)
class Cable:
    name: str
    source: Any  # an absolute path, URL or glob, a list of them, or an xarray object
    settings: Settings

    @classmethod
    def of(cls, source: Any, settings: Settings, name: str | None = None, folder: str = ".") -> "Cable":
        """Relative paths are taken from `folder`."""
        if isinstance(source, list | tuple):
            sources = [located(item, folder) for item in source]
            source = sources[0] if len(sources) == 1 else sources
        elif isinstance(source, str | os.PathLike):
            source = located(source, folder)
        files: dict[str, Any] = {
            key: located(path, folder) for key in ("route", "calibration") if (path := getattr(settings, key))
        }
        if settings.ais:
            files["ais"] = tuple(located(path, folder) for path in settings.ais)
        return cls(name or _default_name(source), source, settings.model_copy(update=files))

    @property
    def recorded_source(self) -> str | list[str] | None:
        if isinstance(self.source, list):
            return [redact(item) for item in self.source]
        return redact(self.source) if isinstance(self.source, str) else None


def located(path: Any, folder: str = ".") -> str:
    """A URL as it is; a path made absolute, since workers have working directories of their own."""
    if not isinstance(path, str | os.PathLike) or not str(path).strip():
        raise CablescaleError(f"Expected a path or a URL, and got {type(path).__name__} {str(path)[:40]!r}.")
    text = os.path.expanduser(os.fspath(path)).removeprefix("file://")
    if "://" in text:
        return text
    folder = os.path.abspath(folder)
    is_pattern = glob.escape(text) != text and not os.path.exists(os.path.join(folder, text))
    return os.path.normpath(os.path.join(glob.escape(folder) if is_pattern else folder, text))


def _default_name(source: Any) -> str:
    if isinstance(source, list) and source:
        source = os.path.dirname(source[0])
    if not isinstance(source, str):
        return "cable"
    path = PurePosixPath(re.sub(r"^.*://([^/]*@)?|\?\w+=.*", "", source))
    named = path if os.path.exists(source) else next(p for p in (path, *path.parents) if glob.escape(str(p)) == str(p))
    return named.stem or "cable"


def validate(model: type[Model], values: Mapping[str, Any], spell: Callable[[str], str] = str) -> Model:
    """Build a model, or raise a message that names each fault. `spell` writes a key as the user would."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise CablescaleError("\n".join(dict.fromkeys(_fault(fault, spell) for fault in error.errors()))) from None


def unknown_key(key: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(key.lower(), known, n=1) or [name for name in known if name.startswith(key)]
    return f"Unknown setting {key!r}. " + (f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(known)}.")


def _fault(fault: Any, spell: Callable[[str], str]) -> str:
    place = fault["loc"]
    message = fault["msg"].removeprefix("Value error, ")
    in_zone = len(place) > 2 and place[0] == "zones"
    if fault["type"] == "extra_forbidden":
        known = Zone.model_fields if in_zone else ["name", *Settings.model_fields, *ClusterSettings.model_fields]
        return unknown_key(str(place[-1]), known)
    if not place:
        return f"{message[0].upper()}{message[1:]}."
    if in_zone:
        return f"Zone {place[1] + 1}, {place[2]}: {message.lower()}."
    if place[0] != "zones" and fault["type"] in ("missing", "too_long", "tuple_type"):
        return f"{spell(place[0])} takes two values, from and to."
    given = "" if fault["type"] == "value_error" else f", not {fault['input']!r}"
    return f"{spell(place[0])}: {message[0].lower()}{message[1:]}{given}."
