"""Decides what becomes of samples whose times have been seen before.

A copy is read once. Other samples mean that the clock was set back, or that two fibres are mixed. They go to a second
sequence, so that time runs forward in each, and each sequence becomes an epoch.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from cablescale.archive.base import iso_time
from cablescale.archive.coords.timeline import jitter_tolerance, joins, stated_jitter
from cablescale.archive.joining.duplicates import Comparer, Stored
from cablescale.archive.recording import Piece, Recording
from cablescale.errors import CablescaleError

SLIGHT_SET_BACK_S = 0.25  # a quarter of a row of the activity map: a stint may start this early in the same epoch
MAX_SEQUENCES = 4  # no clock is set back so often within the same stretch of time
_MOSTLY_DOUBLED = 0.5  # of the time. Files that overlap for longer are two recordings, and not one with a bad clock


class Member(NamedTuple):
    piece: Piece
    recording: Recording


@dataclass
class Sequence:
    """Pieces in time order, each sample once."""

    last: Member  # the one that ends last, with the samples that it repeats
    members: list[Member] = field(default_factory=list)
    repeated: int = 0  # samples left out as copies

    def overlap(self, piece: Piece) -> float:
        """In samples; negative after a gap."""
        last = self.last.piece
        return last.count - (piece.start_ns - last.start_ns) / last.period_ns

    def add(self, member: Member, repeated: int = 0) -> None:
        piece = member.piece
        self.repeated += repeated
        if repeated < piece.count:
            self.members.append(member._replace(piece=piece.part(piece.samples[repeated:])))
            self.last = member


def separate(members: list[Member]) -> list[Sequence]:
    """`members` share one period and one set of channels."""
    members = sorted(members, key=lambda member: (member.piece.start_ns, -member.piece.count))
    sorter = _Sorter(members)
    for member in members:
        sorter.place(member)
    doubled = sorter.doubled
    kept = sum(member.piece.count for sequence in sorter.sequences for member in sequence.members)
    if sorter.first_clash and doubled > _MOSTLY_DOUBLED * (kept - doubled):
        raise _refusal(*sorter.first_clash)
    return sorter.sequences


class _Sorter:
    """Takes pieces in the order of their starts."""

    def __init__(self, members: list[Member]) -> None:
        self.sequences: list[Sequence] = []
        self.doubled = 0  # samples for whose times another file has other samples
        self.first_clash: tuple[Member, Member] | None = None
        self._tolerance = max(0.5, jitter_tolerance(joins([member.piece for member in members])))
        self._ranks = {name: rank for rank, name in enumerate(sorted({member.recording.name for member in members}))}
        self._comparer = Comparer()

    def place(self, member: Member) -> None:
        piece = member.piece
        free = []
        clashes = []
        for sequence in self.sequences:
            overlap = sequence.overlap(piece)
            shared = min(piece.count, round(overlap))
            if overlap <= max(self._tolerance, stated_jitter(sequence.last.piece, piece)):
                free.append(sequence)
            elif self._is_copy(sequence.last, member, round(overlap), shared):
                sequence.add(member, repeated=shared)
                return
            elif overlap * piece.period_ns <= SLIGHT_SET_BACK_S * 1e9 and overlap < _half_of_either(sequence, piece):
                free.append(sequence)
            else:
                clashes.append((sequence.last, shared))
        self._count(member, clashes)
        if not free:
            if len(self.sequences) == MAX_SEQUENCES:
                raise _refusal(self.sequences[0].last, member)
            self.sequences.append(Sequence(member))
            free = self.sequences[-1:]
        min(free, key=lambda sequence: self._remoteness(sequence, member)).add(member)

    def _is_copy(self, earlier: Member, later: Member, overlap: int, shared: int) -> bool:
        original = Stored(earlier.recording, earlier.piece.samples.stop - overlap)
        return self._comparer.same(original, Stored(later.recording, later.piece.first), shared)

    def _count(self, member: Member, clashes: list[tuple[Member, int]]) -> None:
        between_files = [(other, shared) for other, shared in clashes if other.recording.name != member.recording.name]
        if between_files:
            self.doubled += max(shared for _, shared in between_files)
            self.first_clash = self.first_clash or (between_files[0][0], member)

    def _remoteness(self, sequence: Sequence, member: Member) -> tuple[int, int]:
        """A piece continues the sequence that ends nearest to it. Of two that end together, the names decide."""
        apart = self._ranks[member.recording.name] - self._ranks[sequence.last.recording.name]
        return round(abs(sequence.overlap(member.piece))), apart if apart >= 0 else len(self._ranks) - apart


def _half_of_either(sequence: Sequence, piece: Piece) -> float:
    return min(sequence.last.piece.count, piece.count) / 2


def _refusal(earlier: Member, later: Member) -> CablescaleError:
    moment = iso_time(later.piece.start_ns)
    if earlier.recording.name == later.recording.name:
        return CablescaleError(
            f"{later.recording.name} holds more than {MAX_SEQUENCES} different samples for the time {moment}. If it "
            "was joined from parts that each count from zero, give each part its true times."
        )
    return CablescaleError(
        f"{earlier.recording.name} and {later.recording.name} hold different samples for the same times and "
        f"distances, from {moment}. If they are two fibres or two versions, choose one with a quoted glob or a list "
        "of files. If each file counts its times from zero, give it a start_time attribute, or scan it alone with "
        "--start TIME."
    )
