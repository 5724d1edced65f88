"""Facts about a recording, found among attributes under the many names that writers give them."""

import re
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from cablescale.archive.metadata.file_names import full_time
from cablescale.archive.metadata.iso_times import iso_to_ns
from cablescale.archive.metadata.units import interpret_units, metres_per, nanoseconds_per
from cablescale.errors import CablescaleError

_SPACING = ("channelspacing", "spatialsamplinginterval", "dx", "spacing", "distancestep", "ddistance")
_GAUGE = ("gaugelength", "gauge", "gl")
_RATE = ("acquisitionsamplerate", "samplerate", "samplingrate", "samplingfrequency", "outputdatarate", "fs", "rate")
_STEP = ("dt", "timestep", "dtime", "samplinginterval", "sampleinterval")
START_NAMES = (
    *("acquisitionstarttime", "starttime", "partstarttime", "timemin", "begintime", "t0", "start"),
    *("starttimeutc", "startdatetime", "timestart", "tstart"),
)
_UNITS = ("units", "unit", "dataunits", "dataunit", "rawdataunit", "unitofmeasure")
_QUANTITY = ("quantity", "datatype", "rawdescription", "standardname", "longname")
# A name may end in its unit: dx_m, dt_ms, fs_hz.
_LENGTH_ENDINGS = ("m", "km", "ft")
_RATE_ENDINGS = ("hz", "khz")
_STEP_ENDINGS = ("s", "ms", "us")
_BAND_ENERGY = ("startfrequency", "transformtype", "fbedataunit")

# In order, so that "strain_rate_band_energy" is refused and "strain_rate" is not taken for "strain".
_NOT_STRAIN = re.compile(
    r"^fbe|fbe$|energy|temperature|spectr|psd|fourier|brillouin|stalta|kurtosis|envelope|correlation|otdr|^rms|rms$"
    r"|^taup$|dispersion|stack$|flags?$|mask$|^quality"
)
_QUANTITY_WORDS = (
    ("strainrate", "strain_rate"),
    ("phaserate", "phase_rate"),
    ("phasedifference", "phase_rate"),
    ("strain", "strain"),
    ("phase", "phase"),
    ("velocity", "velocity"),
    ("counts", "counts"),
)


def simple_name(name: str) -> str:
    """Case and punctuation vary between writers: gaugeLength, gauge_length, Gauge Length."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


class Attributes:
    """Several sets of attributes, the first taking precedence. Placeholders such as "N/A" count as absent."""

    def __init__(self, *sets: Mapping[Any, Any]) -> None:
        self._values: dict[str, Any] = {}
        for attributes in sets:
            for name, value in attributes.items():
                if name == "acquisition" and isinstance(value, Mapping):
                    self._values = Attributes(value)._values | self._values
                elif (value := _scalar(value)) is not None:
                    self._values.setdefault(simple_name(str(name).removeprefix("acquisition.")), value)

    def text(self, *names: str) -> str:
        return next((str(self._values[name]) for name in names if name in self._values), "")

    def _measure(self, names: tuple[str, ...], endings: tuple[str, ...]) -> tuple[float, str] | None:
        """The first positive number among `names`, with its unit where one is given."""
        for ending, name in product(("", *endings), names):
            found = re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\.?\s*([^\d\s].*)?", self.text(name + ending))
            if found and float(found[1]) > 0:
                return float(found[1]), found[2] or ending or self.text(f"{name}unit", f"{name}units", f"{name}uom")
        return None

    def _length_m(self, names: tuple[str, ...]) -> float | None:
        found = self._measure(names, _LENGTH_ENDINGS)
        return None if found is None else found[0] * metres_per(found[1] or "m")

    @property
    def spacing_m(self) -> float | None:
        return self._length_m(_SPACING)

    @property
    def gauge_m(self) -> float | None:
        return self._length_m(_GAUGE)

    @property
    def rate_hz(self) -> float | None:
        if rate := self._measure(_RATE, _RATE_ENDINGS):
            return rate[0] * (1e3 if rate[1].lower() == "khz" else 1)
        step = self._measure(_STEP, _STEP_ENDINGS)
        return None if step is None else 1e9 / (step[0] * (nanoseconds_per(step[1]) or 1e9))

    @property
    def start_ns(self) -> int | None:
        return next((ns for text in map(self.text, START_NAMES) if (ns := _stated_ns(text)) is not None), None)

    @property
    def unread_start(self) -> str:
        """A start that is stated, in a form that is ambiguous or unknown."""
        texts = [] if self.start_ns is not None else map(self.text, START_NAMES)
        return next((text for text in texts if len(re.findall(r"\d", text.strip("0."))) >= 5), "")

    @property
    def units(self) -> str:
        return self.text(*_UNITS)

    def other_than_strain(self, variable: str) -> str | None:
        """What the data is, if it says that it is no waveform along the fibre."""
        if self.text(*_BAND_ENERGY):
            return "band energy (FBE)"
        labels = [*map(self.text, _QUANTITY)]
        labels = labels if any(map(_named_quantity, labels)) else [*labels, variable]
        return next((label.replace("_", " ") for label in labels if _NOT_STRAIN.search(simple_name(label))), None)

    def quantity(self, variable: str, source: str) -> str | None:
        if other := self.other_than_strain(variable):
            raise CablescaleError(
                f"{source} holds {other}, not strain. Scan the recording that it was derived from: strain, strain "
                "rate, phase, velocity or raw counts. If the label is wrong, say what it is with --quantity."
            )
        by_units = interpret_units(self.units)[0]
        named = next(filter(None, map(_named_quantity, [*map(self.text, _QUANTITY), variable])), None)
        # A variable keeps the name "strain" through differentiation more often than it keeps wrong units.
        return by_units if named is None or by_units == f"{named}_rate" else named


def _stated_ns(text: str) -> int | None:
    """A date with its year first, or a time since 1970 in a unit that its size shows."""
    if re.fullmatch(r"\d{9,10}(\.\d*)?", text):
        return round(float(text) * 1e6) * 1000
    if found := re.fullmatch(r"(1\d{12}|1\d{15}|1\d{18})(\.\d*)?", text):
        return int(found[1].ljust(19, "0"))
    if re.fullmatch(r"\d{14}(\.\d*)?", text):  # Python would take one of its digits for the T
        text = f"{text[:8]}T{text[8:]}"
    try:
        return iso_to_ns(re.sub(r"^\s*(\d{4})[/.](\d\d)[/.](\d\d)", r"\1-\2-\3", text))
    except ValueError:
        # Letters that are left may name a zone or the afternoon.
        time = None if re.search(r"[A-Za-z]", re.sub(r"UTC|GMT|(?<=\d)[TZ]", "", text)) else full_time(text)
        return time.ns if time else None


def _named_quantity(label: str) -> str | None:
    return next((quantity for word, quantity in _QUANTITY_WORDS if word in simple_name(label)), None)


def _scalar(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray):
        value = value.flat[0] if isinstance(value, np.ndarray) and value.size == 1 else value
        value = value[0] if isinstance(value, list | tuple) and len(value) == 1 else value
    if isinstance(value, list | tuple | np.ndarray | Mapping):
        return None
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):  # Converters from HDF5 often leave the repr of bytes.
        value = re.sub(r"^b'(.*)'$", r"\1", value)
    return None if str(value).strip().lower() in ("", "n/a", "na", "nan", "nat", "none", "unknown") else value
