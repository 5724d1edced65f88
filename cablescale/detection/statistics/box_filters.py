"""The box filters that run over each template's amplitude, for pulses and steps of every duration."""

from typing import NamedTuple


class BoxFilter(NamedTuple):
    """mean(inside) - mean(before and after), of a level. With nothing after, it is a step."""

    before: int  # rows
    inside: int
    after: int
    stride: int

    @property
    def length(self) -> int:
        return self.before + self.inside + self.after

    @property
    def lengths(self) -> tuple[int, int, int]:
        return self.before, self.inside, self.after

    @property
    def is_step(self) -> bool:
        return not self.after


CHANGE = BoxFilter(1, 1, 0, 1)
DRIFT = BoxFilter(16, 16, 0, 8)
BRIEF_DRIFT = BoxFilter(4, 4, 0, 2)  # measures it where a record, or what lies between its gaps, is too short for that
PULSES = (BoxFilter(12, 3, 12, 1), BoxFilter(18, 6, 18, 2), BoxFilter(42, 14, 42, 7))
STEPS = (CHANGE, BRIEF_DRIFT, DRIFT, BoxFilter(48, 48, 0, 16), BoxFilter(128, 128, 0, 32))
BOX_FILTERS = sorted((*PULSES, *STEPS), key=lambda box: box.inside)
