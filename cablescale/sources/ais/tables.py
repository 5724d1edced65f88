"""Read CSV and Parquet a batch at a time, and only the columns that are needed."""

import csv
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from cablescale.sources.ais.columns import DANISH_HEADER, NEEDED, find_roles, header_fault, is_known_utc, lacking
from cablescale.sources.ais.files import Member, NotAis, as_damage
from cablescale.sources.ais.rows import Cells, FileLog, Table

_SEPARATORS = ",;\t|"
_FIRST_LINES = 100  # among which the header stands
_BYTES_PER_ROW = 100  # about, to give batches of Parquet the size of those of CSV
_DANISH_STATIONS = ("Class A", "Class B", "Base Station", "AtoN")
RAGGED = "the wrong number of fields"


@dataclass(frozen=True)
class CsvLayout:
    separator: str
    header: tuple[str, ...]
    roles: dict[str, int]
    width: int  # of most rows, which may end in a separator that the header lacks
    lines_above: int  # the first row


def parquet_table(member: Member, log: FileLog, block_bytes: int) -> Table:
    with as_damage():
        file = pyarrow.parquet.ParquetFile(member.file, buffer_size=1 << 20, pre_buffer=False)
    header = tuple(file.schema_arrow.names)
    roles = find_roles(header)
    if lacking(roles):
        raise NotAis(f"AIS {member.name} {header_fault(header)}")

    def batches() -> Iterator[Cells]:
        names = [header[column] for column in roles.values()]
        with as_damage():
            for batch in file.iter_batches(block_bytes // _BYTES_PER_ROW, columns=names, use_threads=False):
                log.rows += len(batch)
                yield {role: _plain(batch[header[column]]) for role, column in roles.items()}

    return Table(header, is_known_utc(header, roles), "station" in roles, batches())


def _plain(cells: pa.Array) -> pa.Array:
    if isinstance(cells, pa.ExtensionArray):
        return cells.storage
    return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells


def find_layout(start: bytes) -> CsvLayout | None:
    """From the first lines of a file. Of several headers the most complete is given, though it may lack columns."""
    lines = [line.decode(errors="replace") for line in start[: 1 << 16].splitlines()[: 2 * _FIRST_LINES]]
    best = None
    for number, line in enumerate(lines[:_FIRST_LINES]):
        for separator in _SEPARATORS:
            header = tuple(_split(line, separator))
            lines_above = number + 1
            if number == 0 and len(header) > len(DANISH_HEADER) and header[1] in _DANISH_STATIONS:
                header = DANISH_HEADER
                lines_above = 0
            roles = find_roles(header)
            if len(lacking(roles)) < (len(lacking(best.roles)) if best else len(NEEDED) - 1):
                widths = Counter(len(_split(row, separator)) for row in lines[lines_above:])
                usable = [width for width, _ in widths.most_common() if width > max(roles.values())]
                best = CsvLayout(separator, header, roles, usable[0] if usable else len(header), lines_above)
        if best and not lacking(best.roles):
            break
    return best


def _split(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line[:100_000]], delimiter=separator), [])]


def csv_table(layout: CsvLayout, first: bytes, rest: Iterable[bytes], log: FileLog) -> Table:
    def batches() -> Iterator[Cells]:
        above = sum(len(line) for line in first[: 1 << 16].splitlines(keepends=True)[: layout.lines_above])
        yield _read_block(first[above:], layout, log)
        for block in rest:
            yield _read_block(block, layout, log)

    return Table(layout.header, is_known_utc(layout.header, layout.roles), "station" in layout.roles, batches())


def _read_block(block: bytes, layout: CsvLayout, log: FileLog) -> Cells:
    table, ragged = _parse(block, layout)
    if b'"' in block and len(table) + len(ragged) < block.count(b"\n"):  # an unclosed quote swallows lines
        lines = (line.replace(b'"', b"") if line.count(b'"') % 2 else line for line in block.splitlines())
        table, ragged = _parse(b"\n".join(lines), layout)
    cells = {role: table[str(column)].combine_chunks() for role, column in layout.roles.items()}
    log.rows += len(table)
    if mended := _mend(ragged, layout, log):
        for role, column in layout.roles.items():
            cells[role] = pa.concat_arrays([cells[role], pa.array([row[column] for row in mended], pa.string())])
    return cells


def _parse(block: bytes, layout: CsvLayout) -> tuple[pa.Table, list[str]]:
    """The rows of the usual width as text, and the other lines."""
    ragged: list[str] = []

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        ragged.append(row.text)
        return "skip"

    wanted = {str(column): pa.string() for column in layout.roles.values()}
    names = [str(column) for column in range(layout.width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(block or b"\n"),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 2),
        pyarrow.csv.ParseOptions(delimiter=layout.separator, invalid_row_handler=set_aside),
        pyarrow.csv.ConvertOptions(column_types=wanted, include_columns=list(wanted)),
    )
    return table, ragged


def _mend(lines: list[str], layout: CsvLayout, log: FileLog) -> list[list[str]]:
    """Rows whose fault lies after the time and position: an unquoted comma in a name must not lose its vessel."""
    last_needed = max(column for role, column in layout.roles.items() if role not in ("name", "station"))
    name_comes_later = layout.roles.get("name", -1) > last_needed
    mended = []
    for line in lines:
        if not line.strip(f" \t{layout.separator}") or line.startswith("#"):
            continue
        log.rows += 1
        cells = _split(line.splitlines()[0], layout.separator)
        is_cut_short = len(cells) <= last_needed + 1 and len(cells) < layout.width
        may_be_shifted = any(cells[layout.width :]) and not name_comes_later
        if is_cut_short or may_be_shifted:
            log.reject(RAGGED, line)
        else:
            mended.append(cells + [""] * layout.width)
    return mended
