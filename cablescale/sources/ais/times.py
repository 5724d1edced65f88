"""Read the times of AIS rows, in any usual form, as seconds since 1970 in UTC."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cablescale.sources.ais.cells import as_numbers, as_text, matching

_EARLIEST_S = 631_152_000  # 1990, before there was AIS. A clock that was never set says 1970
_LATEST_S = 4_102_444_800  # 2100
_YEAR_LAST = r"^(\d\d?)[./-](\d\d?)[./-](\d{4}),?"
_COMPACT = r"^((?:19|20)\d\d)(\d\d)(\d\d)[T_ ]?(\d\d)(\d\d)(\d\d)(\.\d+)?(Z?)$"
_DATE_AND_TIME = r"\d{4}.*\d:\d\d|\d:\d\d.*\d{4}"
_ZONE = r"(?i)(Z|UTC|GMT|:\d\d(\.\d+)? ?[+-]\d\d(:?\d\d)?)$"
_AMBIGUOUS_ZONE = r"\d ?[A-Z]{3,4}$|(UTC|GMT) ?[+-]"


class WrongDateOrder(Exception):
    """A later date showed that the earlier ones were misread. The order is put right: read them again."""


@dataclass
class DateOrder:
    """Whether 01/02/2024 has the day first. Files with the same header share one."""

    day_first: bool | None = None
    is_certain: bool = False

    def settle(self, day_first: bool) -> None:
        was_wrong = self.day_first not in (None, day_first)
        self.day_first = day_first
        self.is_certain = True
        if was_wrong:
            raise WrongDateOrder


@dataclass
class TimeReader:
    window_s: tuple[float, float]  # the time of the scan, which decides an order that the dates leave open
    order: DateOrder = field(default_factory=DateOrder)
    saw_no_zone: bool = False

    def read(self, cells: pa.Array, dates: pa.Array | None = None) -> np.ndarray:
        """NaN where a cell is no time. `dates` complete the cells that hold only a time of day."""
        if pa.types.is_timestamp(cells.type):
            self.saw_no_zone |= cells.type.tz is None
            seconds = _timestamp_seconds(cells)
        elif pa.types.is_floating(cells.type):
            seconds = _epoch_seconds(as_numbers(cells))
        else:
            text = as_text(cells)
            if dates is not None:
                days = pc.replace_substring_regex(as_text(dates), r"[ T]00:00:00.*", "")
                text = pc.if_else(matching(text, r"^\s*\d\d?:"), pc.binary_join_element_wise(days, text, " "), text)
            encoded = text.dictionary_encode()  # many rows share each second
            seconds = self._from_text(encoded.dictionary)[encoded.indices.to_numpy()]
        return np.where((seconds >= _EARLIEST_S) & (seconds < _LATEST_S), seconds, np.nan)

    def _from_text(self, text: pa.Array) -> np.ndarray:
        """The usual forms are converted whole, which is far quicker."""
        seconds = np.full(len(text), np.nan)
        is_iso = matching(text, r"^\d{4}-\d\d-\d\d[T ]\d\d:")
        seconds[is_iso] = self._from_iso(text.filter(is_iso))
        if self.order.is_certain:
            is_padded = matching(text, r"^\d\d[./-]\d\d[./-]\d{4} \d\d:")
            seconds[is_padded] = self._from_iso(_padded_year_first(text.filter(is_padded), bool(self.order.day_first)))
        if (rest := np.isnan(seconds)).any():
            seconds[rest] = self._from_any_text(text.filter(rest))
        return seconds

    def _from_iso(self, text: pa.Array) -> np.ndarray:
        """All NaN, unless each is a valid time and all or none have a zone."""
        zone = "UTC" if matching(text[:1], _ZONE).all() else None
        try:
            return self.read(text.cast(pa.timestamp("ns", zone)))
        except pa.ArrowInvalid:
            return np.full(len(text), np.nan)

    def _from_any_text(self, text: pa.Array) -> np.ndarray:
        text = pc.utf8_trim(text, " \t'\"\u00a0")
        text = pc.replace_substring_regex(text, _COMPACT, r"\1-\2-\3T\4:\5:\6\7\8")
        text = pc.replace_substring_regex(text, r"(:\d\d),(\d)", r"\1.\2")
        seconds = _epoch_seconds(as_numbers(text))
        is_written = matching(text, _DATE_AND_TIME)
        written = text.filter(is_written)
        self.saw_no_zone |= not matching(written, _ZONE).all()
        written = pc.replace_substring_regex(written, r"(?i) ?(UTC|GMT)$", "")
        seconds[is_written] = _calendar_seconds(_year_first(written, self._is_day_first(written)))
        return seconds

    def _is_day_first(self, text: pa.Array) -> bool:
        dates = text.filter(matching(text, _YEAR_LAST))
        if len(dates) and not self.order.is_certain:
            self._weigh(dates)
        return self.order.day_first is not False

    def _weigh(self, dates: pa.Array) -> None:
        by_day = _calendar_seconds(_year_first(dates, True))
        by_month = _calendar_seconds(_year_first(dates, False))
        lead = np.isfinite(by_day).sum() - np.isfinite(by_month).sum()
        if lead or matching(dates, r"^\d\d?\.").all():  # nobody writes the month first with dots
            self.order.settle(bool(lead >= 0))
        elif self.order.day_first is None:
            start, end = self.window_s
            differ = by_day != by_month
            for day_first, seconds in ((False, by_month), (True, by_day)):
                if (differ & (seconds >= start) & (seconds <= end)).any():
                    self.order.day_first = day_first


def _year_first(text: pa.Array, day_first: bool) -> pa.Array:
    return pc.replace_substring_regex(text, _YEAR_LAST, r"\3-\2-\1" if day_first else r"\3-\1-\2")


def _padded_year_first(text: pa.Array, day_first: bool) -> pa.Array:
    first, second, year, rest = (pc.utf8_slice_codeunits(text, *span) for span in ((0, 2), (3, 5), (6, 10), (10, 99)))
    day = first if day_first else second
    month = second if day_first else first
    date = pc.binary_join_element_wise(year, month, day, "-")
    return pc.binary_join_element_wise(date, rest, "")


def _calendar_seconds(text: pa.Array) -> np.ndarray:
    cells = pd.Series(text.to_pylist(), dtype=object)
    seconds = _parsed(cells, "ISO8601")
    # The general parser is slow, and would swap a day and a month that do not fit, or guess at a zone.
    is_wordy = matching(text, r"(?i)[a-z]{3}|[ap]m$") & ~matching(text, _AMBIGUOUS_ZONE + r"|^\d{4}-(1[3-9]|[23]\d)-")
    if (again := np.isnan(seconds) & is_wordy).any():
        seconds[again] = _parsed(cells[again], "mixed")
    return seconds


def _parsed(cells: pd.Series, form: str) -> np.ndarray:
    return _timestamp_seconds(pa.array(pd.to_datetime(cells, format=form, utc=True, errors="coerce")))


def _timestamp_seconds(cells: pa.Array) -> np.ndarray:
    per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[cells.type.unit]
    return np.round(as_numbers(cells.cast(pa.int64())) / per_second, 6)


def _epoch_seconds(numbers: np.ndarray) -> np.ndarray:
    """Seconds, or milli-, micro- or nanoseconds: only one of them can give a year in which there is AIS."""
    seconds = numbers.copy()
    for _ in range(3):
        seconds[seconds >= _LATEST_S] /= 1000
    return seconds
