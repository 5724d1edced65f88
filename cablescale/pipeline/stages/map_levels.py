"""Keep the coarse levels of an epoch's activity map in step with the map. Workers summarise the blocks that changed."""

import json
import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from cablescale.archive.reading.grid import split_at_multiples
from cablescale.pictures.stored_map import MapUnavailable, StoredMap, decompress
from cablescale.pictures.summary import BLOCK_ROWS, GROUP_BLOCKS, STEPS, block_channels, chunk_rows
from cablescale.pipeline.activity.chunks import compress
from cablescale.pipeline.activity.store import MapStore
from cablescale.pipeline.checkpoint.folder import Folder
from cablescale.pipeline.checkpoint.store import Checkpoints
from cablescale.pipeline.tasks.jobs import SummaryJob
from cablescale.pipeline.tasks.passes import summarise_block

if TYPE_CHECKING:
    from cablescale.pipeline.executor.runner import Runner


class MapLevels:
    """They lie in `path`. The checkpoint `record` lists the key that each block was summarised under."""

    def __init__(
        self, folder: Folder, path: str, store: MapStore, stored: StoredMap, checkpoints: Checkpoints, record: str
    ) -> None:
        self._folder = folder
        self._path = path
        self._store = store
        self._stored = stored
        self._checkpoints = checkpoints
        self._record = record
        chunks = store.chunks
        self._blocks = list(split_at_multiples(range(chunks.rows), BLOCK_ROWS))
        self._width = block_channels(chunks.channels, chunks.chunk_channels)
        self._columns = list(split_at_multiples(range(chunks.channels), self._width))

    def update(self, keys: Sequence[str], runner: "Runner") -> None:
        """`keys` name the cells of each block. Raises MapUnavailable if cells that are needed are gone."""
        before = _read_keys(self._checkpoints.get(self._record))
        lost = self._lost_blocks()
        done = [""] * len(keys)  # the key of each block that is up to date
        for block, (key, key_before) in enumerate(zip(keys, before, strict=False)):
            if key == key_before and block not in lost:
                done[block] = key
        if done != before:  # first, so that a run that is killed leaves no block under a key that is not its own
            self._checkpoints.put(self._record, json.dumps(done).encode())
        stale = [block for block, key in enumerate(done) if not key]
        groups = [list(blocks) for _, blocks in groupby(stale, lambda block: block // GROUP_BLOCKS)]
        summaries = runner.in_order(summarise_block, self._jobs(groups, runner.is_local))
        for blocks in groups:
            for column in range(len(self._columns)):
                self._write(blocks, column, summaries)
            for block in blocks:
                done[block] = keys[block]
            self._checkpoints.put(self._record, json.dumps(done).encode())
        for array in STEPS:
            self._folder.keep_only(f"{self._path}/{array}/c/0", {str(row) for row in range(self._chunk_count(array))})

    def _chunk_count(self, array: str) -> int:
        return math.ceil(len(self._blocks) / _blocks_in_chunk(array))

    def _lost_blocks(self) -> set[int]:
        columns = {str(column) for column in range(len(self._columns))}
        lost: set[int] = set()
        for array in STEPS:
            count = _blocks_in_chunk(array)
            for row in range(self._chunk_count(array)):
                if not columns <= set(self._folder.names(f"{self._path}/{array}/c/0/{row}")):
                    lost.update(range(row * count, (row + 1) * count))
        return lost

    def _jobs(self, groups: list[list[int]], as_paths: bool) -> Iterator[SummaryJob]:
        """A column of a group at a time, so that only its chunks are open."""
        gauge_channels = self._stored.layout.gauge_channels
        for blocks in groups:
            for channels in self._columns:
                for rows in (self._blocks[block] for block in blocks):
                    files = self._store.files(rows, channels, ["energy"], as_paths)
                    yield SummaryJob(rows, channels, self._store.chunks, files, self._stored.dof, gauge_channels)

    def _write(self, blocks: list[int], column: int, summaries: Iterator[dict[str, np.ndarray] | None]) -> None:
        chunks: dict[str, np.ndarray] = {}
        for block in blocks:
            summary = next(summaries)
            if summary is None:
                raise MapUnavailable("part of the activity map was not kept, or is damaged")
            for array, values in summary.items():
                row, top = divmod(block * BLOCK_ROWS // STEPS[array], chunk_rows(array))
                name = f"{self._path}/{array}/c/0/{row}/{column}"
                if name not in chunks:
                    chunks[name] = self._open(name, array, row, blocks)
                chunks[name][:, top : top + BLOCK_ROWS // STEPS[array]] = 0
                chunks[name][:, top : top + values.shape[1], : values.shape[2]] = values
        self._folder.write({name: compress(chunk) for name, chunk in chunks.items()}, in_order=False)

    def _open(self, name: str, array: str, row: int, stale: list[int]) -> np.ndarray:
        """A chunk as it is stored, unless all of its blocks are going to be replaced."""
        shape = (self._store.chunks.bands, chunk_rows(array), self._width)
        count = _blocks_in_chunk(array)
        if set(range(len(self._blocks))[row * count : (row + 1) * count]) <= set(stale):
            return np.zeros(shape, np.uint8)
        try:
            return decompress(self._folder.read(name) or b"", "u1", shape)
        except ValueError:
            self._folder.remove([name])  # the next run then makes it anew
            raise MapUnavailable(f"{name} was damaged") from None


def _blocks_in_chunk(array: str) -> int:
    return chunk_rows(array) * STEPS[array] // BLOCK_ROWS


def _read_keys(stored: bytes | None) -> list[str]:
    try:
        return list(json.loads(stored or b""))
    except (ValueError, TypeError):  # absent or damaged
        return []
