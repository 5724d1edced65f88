"""Hold the reports from around the fibre on disk, by period, so that files may be of any length and in any order."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cablescale.sources.ais.fibre import Fibre, squares_of
from cablescale.sources.ais.reports import REPORT
from cablescale.sources.ais.tracks import FASTEST_MPS, LONGEST_SILENCE_S, NEAR_M

PERIOD_S = 3 * 3600
# A leg that comes near the fibre has its ends within this, even if it jumps the whole corridor.
AROUND_M = NEAR_M + FASTEST_MPS * LONGEST_SILENCE_S
NEAR_INTERVAL_S = 10  # one report of a vessel is kept in each, which is the rate of most that are under way
FAR_INTERVAL_S = 60
_REPORTS_AT_ONCE = 2_000_000  # unsorted files leave many repeats, which are dropped as they are read back


class Spool:
    def __init__(self, folder: str, fibre: Fibre, window_s: tuple[float, float]) -> None:
        self._folder = Path(folder)
        self._fibre = fibre
        self._window_s = window_s
        self._periods: set[int] = set()

    def add(self, reports: np.ndarray) -> None:
        start_s, end_s = self._window_s
        in_time = (reports["time_s"] >= start_s) & (reports["time_s"] <= end_s)
        reports = self._thinned(reports[in_time & (self._distance_m(reports) <= AROUND_M)])
        periods = (reports["time_s"] // PERIOD_S).astype(int)
        for period in np.unique(periods).tolist():
            self._periods.add(period)
            with open(self._folder / str(period), "ab") as file:
                file.write(reports[periods == period].tobytes())

    def periods(self) -> Iterator[np.ndarray]:
        """Each in order of MMSI and time."""
        for period in sorted(self._periods):
            reports = np.empty(0, REPORT)
            with open(self._folder / str(period), "rb") as file:
                while len(more := np.fromfile(file, REPORT, _REPORTS_AT_ONCE)):
                    reports = self._thinned(np.concatenate([reports, more]))
            yield reports

    def _distance_m(self, reports: np.ndarray) -> np.ndarray:
        return self._fibre.square_distance_m(squares_of(reports["latitude"], reports["longitude"]))

    def _thinned(self, reports: np.ndarray) -> np.ndarray:
        """The first report of each vessel in each interval, whatever the order of the rows."""
        reports = reports[np.lexsort([reports[name] for name in ("longitude", "latitude", "time_s", "mmsi")])]
        interval_s = np.where(self._distance_m(reports) <= NEAR_M, NEAR_INTERVAL_S, FAR_INTERVAL_S)
        is_first = np.ones(len(reports), bool)
        is_first[1:] = reports["mmsi"][1:] != reports["mmsi"][:-1]
        is_first[1:] |= reports["time_s"][1:] // interval_s[1:] != reports["time_s"][:-1] // interval_s[1:]
        return reports[is_first]
