"""An epoch's spans in order: where each lies in the activity map, and the key that its results are stored under."""

from bisect import bisect_left, bisect_right

from cablescale.archive.reading.memo import Memo
from cablescale.pipeline.keys import digest
from cablescale.pipeline.planning.plan import EpochPlan


class SpanIndex:
    """The spans share out the rows of the map: each has its own, and those of any gap before it."""

    def __init__(self, plan: EpochPlan, key: str, memo: Memo | None) -> None:
        """Without a `memo` nothing is stored, and the data are not fingerprinted."""
        self.spans = list(plan.spans())
        self.first_rows: list[int] = []  # of each span's first sample
        self.rows: list[range] = []
        self._epoch = plan.epoch
        self._key = key
        self._memo = memo
        self._keys: dict[int, str] = {}
        self._fingerprints: dict[int, str] = {}
        stints = plan.epoch.stints
        for span in self.spans:
            stint = bisect_right(stints, span.first, key=lambda stint: stint.first) - 1
            self.first_rows.append(plan.grid.row_of(stint, span.first - stints[stint].first))
            stop = plan.grid.row_of(stint, span.stop - 1 - stints[stint].first) + 1
            self.rows.append(range(self.rows[-1].stop if self.rows else 0, stop))

    def key(self, index: int) -> str:
        """Covers the span's data, which is looked at only when the key is first asked for."""
        if self._memo is None:
            return ""
        if index not in self._keys:
            span = self.spans[index]
            self._fingerprints[index] = self._epoch.fingerprint(span.read_from, span.stop, self._memo)
            place = (int(span.start_ns), int(span.lead_in), int(span.stop - span.first), self.rows[index])
            self._keys[index] = digest(self._key, place, self._fingerprints[index])
        return self._keys[index]

    @property
    def input_id(self) -> str | None:
        """Covers the data of every span."""
        return digest(sorted(self._fingerprints.items())) if self._fingerprints else None

    def keys_between(self, start_ns: int, end_ns: int) -> list[str]:
        """Of the spans that touch this time."""
        rate_hz = self._epoch.rate_hz
        first = bisect_left(self.spans, start_ns, key=lambda span: span.examined_ns(rate_hz)[1])
        stop = bisect_right(self.spans, end_ns, key=lambda span: span.examined_ns(rate_hz)[0])
        return [self.key(index) for index in range(first, stop)]

    def holding(self, rows: range) -> range:
        """The spans that have any of these rows."""
        first = bisect_right(self.rows, rows.start, key=lambda own: own.stop)
        return range(first, bisect_left(self.rows, rows.stop, key=lambda own: own.start))

    def starting_in(self, rows: range) -> range:
        """The spans whose first sample lies in these rows."""
        return range(bisect_left(self.first_rows, rows.start), bisect_left(self.first_rows, rows.stop))
