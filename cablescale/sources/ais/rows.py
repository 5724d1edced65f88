"""What the reader of each form hands over, and the account that is kept of each file."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

Cells = dict[str, pa.Array]  # a batch of rows as they were written, by the role of each column


class Table(NamedTuple):
    header: tuple[str, ...]
    is_utc: bool  # though its times may name no zone
    is_day_first: bool  # known from the form, whatever its dates show
    batches: Iterator[Cells]


@dataclass
class FileLog:
    name: str
    rows: int = 0
    positions: int = 0  # of vessels, with a time
    bad: Counter[str] = field(default_factory=Counter)  # rows, by cause
    examples: dict[str, str] = field(default_factory=dict)  # a cell for each cause
    other_stations: int = 0  # rows of base stations, aids to navigation, aircraft and beacons
    assumed_utc: bool = False
    damage: str | None = None  # why it was not read to its end

    def reject(self, cause: str, example: object, count: int = 1) -> None:
        self.bad[cause] += count
        self.examples.setdefault(cause, "" if example is None else str(example)[:60])
