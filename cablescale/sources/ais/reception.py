"""Where and when the AIS files would have shown a vessel, had there been one."""

from collections import Counter

import numpy as np
from scipy.spatial import KDTree

from cablescale.sources.ais.fibre import Fibre, square_centres, squares_of
from cablescale.sources.ais.tracks import LONGEST_SILENCE_S

AREA_M = 100_000.0  # a file covers the fibre that has reports this near: about the range of a coastal receiver
LEAST_REPORTS = 3  # fewer may be stray positions
_PLACE_STEP_M = 2000.0


def merged(spans: np.ndarray) -> np.ndarray:
    """(n, 2) starts and ends, sorted and joined across every gap that a track would be drawn across."""
    if not len(spans):
        return spans
    spans = spans[np.argsort(spans[:, 0])]
    reach = np.maximum.accumulate(spans[:, 1])
    is_break = spans[1:, 0] - reach[:-1] > LONGEST_SILENCE_S
    return np.column_stack([spans[np.append(True, is_break), 0], reach[np.append(is_break, True)]])


class FileReception:
    """The times of one file's reports, wherever they came from, and the places of those around the fibre."""

    def __init__(self, fibre: Fibre) -> None:
        self._fibre = fibre
        self.spans_s = np.empty((0, 2))
        self.squares: Counter[int] = Counter()

    def add(self, received: np.ndarray) -> None:
        time_s = np.unique(received["time_s"])
        self.spans_s = merged(np.vstack([self.spans_s, np.column_stack([time_s, time_s])]))
        squares, counts = np.unique(squares_of(received["latitude"], received["longitude"]), return_counts=True)
        around = self._fibre.square_distance_m(squares) <= AREA_M
        self.squares.update(dict(zip(squares[around].tolist(), counts[around].tolist(), strict=True)))


class Reception:
    def __init__(self, fibre: Fibre) -> None:
        start_m, end_m = fibre.along_m[[0, -1]]
        self.along_m = np.linspace(start_m, end_m, int((end_m - start_m) / _PLACE_STEP_M) + 2)
        self._places = fibre.at(self.along_m)
        self._files: list[tuple[np.ndarray, np.ndarray]] = []  # the places that each covers, and its spans

    def add(self, file: FileReception) -> None:
        if not file.squares:
            return
        centres = square_centres(np.array(list(file.squares)))
        reports = np.repeat(centres, np.minimum(list(file.squares.values()), LEAST_REPORTS), axis=0)
        distance_m = KDTree(reports).query(self._places, [LEAST_REPORTS], distance_upper_bound=AREA_M)[0][:, 0]
        self._files.append((np.isfinite(distance_m), file.spans_s))

    @property
    def covered_places(self) -> np.ndarray:
        """For each of `along_m`, whether any file covers it."""
        return np.any([np.zeros(len(self.along_m), bool), *(places for places, _ in self._files)], axis=0)

    def spans_s(self, place: int | slice = slice(None)) -> np.ndarray:
        """The times covered at one of `along_m`, or anywhere on the fibre."""
        return merged(np.vstack([np.empty((0, 2)), *(spans for places, spans in self._files if places[place].any())]))

    def covers(self, start_s: np.ndarray, end_s: np.ndarray, along_m: np.ndarray) -> np.ndarray:
        places = np.interp(along_m, self.along_m, np.arange(len(self.along_m))).round().astype(int)
        covered = np.zeros(len(places), bool)
        for place in np.unique(places):
            here = places == place
            if len(spans := self.spans_s(place)):
                span = np.searchsorted(spans[:, 0], start_s[here], side="right") - 1
                covered[here] = (span >= 0) & (end_s[here] <= spans[span, 1])
        return covered

    def holes_s(self, start_s: float, end_s: float) -> np.ndarray:
        """(n, 2): the times between these two that were covered nowhere on the fibre."""
        edges = np.concatenate([[start_s], np.clip(self.spans_s().ravel(), start_s, end_s), [end_s]]).reshape(-1, 2)
        return edges[edges[:, 1] > edges[:, 0]]
