"""Read AIS files into the tracks near a fibre, in memory that does not grow with the files."""

import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cablescale.core.files.storage import cause
from cablescale.errors import CablescaleError
from cablescale.sources.ais.fibre import Fibre
from cablescale.sources.ais.files import PIECE_BYTES, Member, NotAis, find_files, members
from cablescale.sources.ais.nmea import DAMAGED
from cablescale.sources.ais.reception import FileReception, Reception
from cablescale.sources.ais.reports import BAD_POSITION, NO_MMSI, NO_TIME, read_batches
from cablescale.sources.ais.rows import FileLog
from cablescale.sources.ais.spool import Spool
from cablescale.sources.ais.tables import RAGGED
from cablescale.sources.ais.times import DateOrder, WrongDateOrder
from cablescale.sources.ais.tracks import LONGEST_SILENCE_S, Tracks, build_tracks

_PLACEHOLDER_NAMES = ("", "unknown", "undefined", "n/a", "nan", "null", "none")
_REMEDIES = {
    NO_MMSI: "An MMSI is a number of nine digits.",
    NO_TIME: "Each position needs a date and a time of day in UTC, as in 2024-03-01T12:00:05Z, or seconds since 1970.",
    BAD_POSITION: "Positions must be decimal degrees (WGS 84); check that latitude and longitude are not swapped.",
    DAMAGED: "Give the log as the receiver wrote it.",
    RAGGED: "Quote the values that hold the separator.",
}


@dataclass(frozen=True, eq=False)
class Traffic:
    tracks: Tracks
    names: dict[int, str]  # by MMSI
    reception: Reception
    files: list[FileLog]
    passed_over: list[str]  # why, for each file that is not AIS
    guessed_day_first: set[bool]  # for dates that could be read either way


def check_files(sources: Sequence[str]) -> None:
    """Refuse what cannot be read, from the first rows of each file."""
    _visit(sources, _check_start)


def _check_start(member: Member) -> None:
    log = FileLog(member.name)
    batch = next(read_batches(member, log, (0, 0), {}, PIECE_BYTES), None)
    if batch is None and log.damage:
        raise CablescaleError(f"AIS {member.name} is damaged or unfinished: {log.damage}. Download it again.")
    faults = [fault for fault, count in log.bad.most_common() if fault in _REMEDIES]
    if faults and not log.positions and log.bad[faults[0]] > (log.rows - log.other_stations) / 4:
        example = f", such as {log.examples[faults[0]]!r}" if log.examples[faults[0]] else ""
        raise CablescaleError(
            f"AIS {member.name} starts with rows that have {faults[0]}{example}. {_REMEDIES[faults[0]]}"
        )


def _visit(sources: Sequence[str], read: Callable[[Member], None]) -> list[str]:
    """Call `read` on each file once. Returns why files were passed over; a source must hold some AIS."""
    is_ais: dict[str, bool] = {}
    passed_over = []
    for source in sources:
        locations = find_files(source)
        refusals = []
        for location in locations:
            if location.path in is_ais:
                continue
            is_ais[location.path] = False
            for member in members(location):
                try:
                    read(member)
                    is_ais[location.path] = True
                except NotAis as refusal:
                    refusals.append(str(refusal))
        if not any(is_ais[location.path] for location in locations):
            raise CablescaleError(refusals[0] if refusals else f"AIS {locations[0]} holds no AIS. Give another file.")
        passed_over += refusals
    return passed_over


def read_traffic(sources: Sequence[str], fibre: Fibre, start_s: float, end_s: float) -> Traffic:
    """The vessels near the fibre between two times, in seconds since 1970."""
    window_s = (start_s - LONGEST_SILENCE_S, end_s + LONGEST_SILENCE_S)
    orders: dict[tuple[str, ...], DateOrder] = {}
    while True:
        try:
            with tempfile.TemporaryDirectory(prefix="cablescale-ais-") as folder:
                return _read(sources, fibre, Spool(folder, fibre, window_s), window_s, orders)
        except WrongDateOrder:  # at most once for each header
            continue
        except OSError as error:
            raise CablescaleError(
                f"Cannot keep AIS positions in the temporary folder: {cause(error)}. Set TMPDIR to one with room."
            ) from None


def _read(
    sources: Sequence[str],
    fibre: Fibre,
    spool: Spool,
    window_s: tuple[float, float],
    orders: dict[tuple[str, ...], DateOrder],
) -> Traffic:
    reception = Reception(fibre)
    names: Counter[tuple[int, str]] = Counter()
    logs = []

    def read(member: Member) -> None:
        log = FileLog(member.name)
        received = FileReception(fibre)
        for batch in read_batches(member, log, window_s, orders):
            spool.add(batch.reports)
            received.add(batch.received)
            for mmsi, name, rows in batch.names:
                names[mmsi, name] += rows
        logs.append(log)
        if not log.damage:  # rows may be in any order, so what was lost may be of any time
            reception.add(received)

    passed_over = _visit(sources, read)
    guessed = {order.day_first for order in orders.values() if order.day_first is not None and not order.is_certain}
    return Traffic(build_tracks(spool.periods(), fibre), _usual_names(names), reception, logs, passed_over, guessed)


def _usual_names(counts: Counter[tuple[int, str]]) -> dict[int, str]:
    """The name that each vessel gave most often. AIS pads names with @."""
    names = {}
    for mmsi, written in sorted(counts, key=lambda key: (counts[key], key)):
        name = " ".join("".join(letter if letter.isprintable() else " " for letter in written).rstrip("@ ").split())
        if name.lower() not in _PLACEHOLDER_NAMES:
            names[mmsi] = name
    return names
