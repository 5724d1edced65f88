"""One epoch's activity map in the output folder. It is both an output and the input of pass 2."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress

from cablescale.archive.reading.grid import overlap
from cablescale.core.files.versions import FileVersions
from cablescale.detection.activity import Activity
from cablescale.pipeline.activity.chunks import CHUNK_ROWS, ChunkGrid, Files, Piece, Place, checksum, chunk_rows
from cablescale.pipeline.checkpoint.folder import Folder
from cablescale.pipeline.keys import digest


class MapStore:
    """Every row of every segment must go through either `put` or `leave`, once.

    After a gap, spans no longer start where chunks do. A chunk that spans share is written when all have reported.
    """

    def __init__(self, folder: Folder, path: str, chunks: ChunkGrid) -> None:
        self.chunks = chunks
        self._folder = folder
        self._path = path
        self._waiting: dict[Place, list[Piece]] = defaultdict(list)
        self._reported_rows: Counter[Place] = Counter()
        self._stamps: dict[int, str] = {}  # of each row of chunks
        self._versions = FileVersions(folder.place)
        self._removed_rows = 0  # of chunks

    def put(self, pieces: Iterable[Piece]) -> None:
        finished = {}
        for piece in pieces:
            if isinstance(piece.content, Activity):
                self._waiting[piece.place].append(piece)
                self._report(piece.place, piece.rows)
            else:
                finished[piece.place] = piece.content
        self._write(finished)

    def leave(self, rows: range, channels: range) -> None:
        """These cells stay as they are."""
        if rows.start % CHUNK_ROWS == 0 and rows.stop % CHUNK_ROWS == 0:  # no other span shares their chunks
            return
        for place in self.chunks.places(rows, channels):
            self._report(place, overlap(rows, self.chunks.rows_of(place)))

    def holds(self, rows: range, channels: range, expected: int) -> bool:
        """Whether these cells are there, and have this checksum."""
        try:
            chunks = self._read(self.chunks.places(rows, channels), self.chunks.arrays)
            return checksum(self.chunks.assemble(chunks, rows, channels)) == expected
        except (ValueError, OSError):
            return False

    def files(self, rows: range, channels: range, arrays: Sequence[str], as_paths: bool) -> list[tuple[Place, Files]]:
        """The chunks of these arrays that hold these cells, still encoded, for a worker to decode.

        If a file is gone they are all empty, so the worker fails as it does on a path that is gone.
        """
        places = self.chunks.places(rows, channels)
        if as_paths and self._folder.is_local:
            return [(place, tuple(map(self._folder.local_path, self._names(place, arrays)))) for place in places]
        try:
            return self._read(places, arrays)
        except FileNotFoundError:
            return [(place, (b"",) * len(arrays)) for place in places]

    def stamp(self, rows: range) -> str:
        """Changes when a file that holds these rows is replaced or removed. It opens none of them."""
        for row in chunk_rows(rows):
            if row not in self._stamps:
                self._stamps[row] = digest(self._row_stamp(row))
        return digest([self._stamps[row] for row in chunk_rows(rows)])

    def remove_before(self, row: int) -> None:
        while self._removed_rows < row // CHUNK_ROWS:
            self._folder.remove(self._row_folders(self._removed_rows))
            self._removed_rows += 1

    def remove_beyond_the_end(self) -> None:
        """An earlier run may have covered more time."""
        names = {str(row) for row in chunk_rows(range(self.chunks.rows))}
        for array in self.chunks.arrays:
            self._folder.keep_only(f"{self._path}/{self.chunks.folder(array)}", names)

    def _row_stamp(self, row: int) -> object:
        if not self._folder.place.is_s3:
            return [self._folder.stamp(folder) for folder in self._row_folders(row)]
        places = self.chunks.places(self.chunks.rows_of(Place(row, 0)), range(self.chunks.channels))
        return self._versions.digest([name for place in places for name in self._names(place, self.chunks.arrays)])

    def _report(self, place: Place, rows: range) -> None:
        self._reported_rows[place] += len(rows)
        if self._reported_rows[place] == len(self.chunks.rows_of(place)):
            del self._reported_rows[place]
            if pieces := self._waiting.pop(place, None):
                self._write({place: self._joined(place, pieces)})

    def _joined(self, place: Place, pieces: list[Piece]) -> tuple[bytes, ...]:
        chunk = self.chunks.blank_chunk()
        if sum(len(piece.rows) for piece in pieces) < len(self.chunks.rows_of(place)):
            with suppress(ValueError, OSError):  # then the rows that were left are not needed
                ((_, files),) = self._read([place], self.chunks.arrays)
                chunk = self.chunks.decode(files)
        for piece in pieces:
            assert isinstance(piece.content, Activity)
            chunk.paste(piece.content, piece.rows.start % CHUNK_ROWS, 0)
        return self.chunks.encode(chunk)

    def _write(self, chunks: dict[Place, tuple[bytes, ...]]) -> None:
        contents: dict[str, bytes] = {}
        for place, files in chunks.items():
            contents.update(zip(self._names(place, self.chunks.arrays), files, strict=True))
            self._stamps.pop(place.row, None)
        self._folder.write(contents, in_order=False)
        if contents:
            self._versions = FileVersions(self._folder.place)  # what it has listed is out of date

    def _read(self, places: list[Place], arrays: Sequence[str]) -> list[tuple[Place, Files]]:
        contents = self._folder.read_all([name for place in places for name in self._names(place, arrays)])
        return [(place, tuple(contents[name] for name in self._names(place, arrays))) for place in places]

    def _names(self, place: Place, arrays: Sequence[str]) -> list[str]:
        return [f"{self._path}/{self.chunks.folder(array)}/{place.row}/{place.column}" for array in arrays]

    def _row_folders(self, row: int) -> list[str]:
        return [f"{self._path}/{self.chunks.folder(array)}/{row}" for array in self.chunks.arrays]
