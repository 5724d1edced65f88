"""Read logs of NMEA sentences that carry the time of reception. pyais decodes the messages."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
from pyais.exceptions import AISBaseException
from pyais.messages import NMEAMessage

from cablescale.sources.ais.rows import Cells, FileLog, Table

SENTENCE = re.compile(rb"![A-Z]{2}VD[MO],[^*!\r\n]*\*[0-9A-Fa-f]{2}")
_TAG_TIME = re.compile(rb"[\\,]c:(\d+(?:\.\d+)?)")
_TAG_SOURCE = re.compile(rb"[\\,]s:([^,*\\]*)")
_WRITTEN_TIME = re.compile(
    rb"(?:\d{4}[-/]\d\d[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d{4})[T ,;]+\d\d?:\d\d:\d\d(?:\.\d+)?"
    rb"(?: ?(?:Z|[A-Z]{3,4}\b|[+-]\d\d:?\d\d))?"
    rb"|(?<![\w.])(?:\d{8}[T_ ]?\d{6}|\d{10}|\d{13})(?:\.\d+)?(?!\d)"
)
_GATEHOUSE_TIME = re.compile(rb"\$PGHP,1" + rb",(\d+)" * 7)  # a line of its own, before the sentence
_POSITION_TYPES = {1, 2, 3, 18, 19, 27}
_NAME_TYPES = {5, 19, 24}
_OTHER_STATIONS = {4: "base station", 9: "SAR aircraft", 21: "AtoN"}
_LEAST_CHARACTERS = {1: 28, 2: 28, 3: 28, 18: 28, 19: 52, 27: 16}  # a shorter payload would decode to a wrong position
_MOST_UNFINISHED = 1000
_COLUMNS = {
    "mmsi": pa.int64(),
    "time": pa.string(),
    "latitude": pa.float64(),
    "longitude": pa.float64(),
    "name": pa.string(),
    "station": pa.string(),
}
NAME_ONLY = "name only"  # in the column `station`: a message that is not meant to have a position
DAMAGED = "a damaged sentence"
UNFINISHED = "a missing part of a message"


def nmea_table(blocks: Iterable[bytes], log: FileLog) -> Table:
    def batches() -> Iterator[Cells]:
        decoder = _Decoder(log)
        for block in blocks:
            rows = [row for line in block.splitlines() if (row := decoder.read(line))]
            yield {
                role: pa.array([row[column] for row in rows], kind)
                for column, (role, kind) in enumerate(_COLUMNS.items())
            }
        decoder.give_up_unfinished()

    return Table(header=("NMEA",), is_utc=False, is_day_first=False, batches=batches())


class _Decoder:
    def __init__(self, log: FileLog) -> None:
        self._log = log
        self._announced_time: str | None = None
        self._unfinished: dict[tuple[Any, ...], tuple[str | None, list[NMEAMessage]]] = {}

    def read(self, line: bytes) -> tuple[Any, ...] | None:
        """A row of `_COLUMNS`, if the line completes a message that matters."""
        found = SENTENCE.search(line)
        if not found:
            self._read_other(line)
            return None
        self._log.rows += 1
        around = line[: found.start()] + b" " + line[found.end() :]
        time = _time_in(around) or self._announced_time
        self._announced_time = None
        try:
            sentence = NMEAMessage(found[0])
            if sentence.is_valid:
                return self._assemble(sentence, time, around)
        except (AISBaseException, ValueError):
            pass
        self._log.reject(DAMAGED, found[0].decode(errors="replace"))
        return None

    def _read_other(self, line: bytes) -> None:
        """Logs also hold comments, and the sentences of other instruments."""
        if stamp := _GATEHOUSE_TIME.search(line):
            self._announced_time = "{}-{:02}-{:02}T{:02}:{:02}:{:02}.{:03}Z".format(*map(int, stamp.groups()))
        elif b"VDM" in line or b"VDO" in line:
            self._log.rows += 1
            self._log.reject(DAMAGED, line.decode(errors="replace"))
        elif line.startswith(b"\\") and _TAG_TIME.search(line):  # a tag block on a line of its own
            self._announced_time = _time_in(line)

    def _assemble(self, sentence: NMEAMessage, time: str | None, around: bytes) -> tuple[Any, ...] | None:
        if sentence.frag_cnt == 1:
            return _row(sentence, time)
        source = _TAG_SOURCE.search(around)
        kind = (sentence.seq_id, sentence.channel, sentence.frag_cnt)
        key = (kind, source and source[1])
        if sentence.frag_num == 1:
            if key in self._unfinished or len(self._unfinished) >= _MOST_UNFINISHED:
                self._give_up(key if key in self._unfinished else next(iter(self._unfinished)))
            self._unfinished[key] = (time, [sentence])
            return None
        if not source:  # often only the first part names its receiver
            key = next((other for other in reversed(self._unfinished) if other[0] == kind), key)
        first_time, parts = self._unfinished.get(key, (None, []))
        if len(parts) != sentence.frag_num - 1:
            self._log.reject(UNFINISHED, sentence.raw.decode(errors="replace"))
            return None
        parts.append(sentence)
        if len(parts) < sentence.frag_cnt:
            return None
        del self._unfinished[key]
        return _row(NMEAMessage.assemble_from_iterable(parts), first_time or time)

    def _give_up(self, key: tuple[Any, ...]) -> None:
        _, parts = self._unfinished.pop(key)
        self._log.reject(UNFINISHED, parts[0].raw.decode(errors="replace"), len(parts))

    def give_up_unfinished(self) -> None:
        for key in list(self._unfinished):
            self._give_up(key)


def _time_in(text: bytes) -> str | None:
    if tag := _TAG_TIME.search(text):
        return tag[1].decode()
    written = _WRITTEN_TIME.search(text)
    return re.sub(r"[,;] *", " ", written[0].decode()) if written else None


def _row(sentence: NMEAMessage, time: str | None) -> tuple[Any, ...] | None:
    kind = sentence.ais_id
    if kind not in _POSITION_TYPES and kind not in _NAME_TYPES and kind not in _OTHER_STATIONS:
        return None
    if len(sentence.payload) < _LEAST_CHARACTERS.get(kind, 0):
        raise ValueError("the payload is cut short")
    message: Any = sentence.decode()
    name = getattr(message, "shipname", None)
    if kind in _POSITION_TYPES or kind in _OTHER_STATIONS:
        return message.mmsi, time, message.lat, message.lon, name, _OTHER_STATIONS.get(kind)
    return message.mmsi, time, None, None, name, NAME_ONLY
