"""activity.zarr as a whole: a group for each cable, and in it one for each epoch."""

import json
import re
import threading
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from typing import Any

from cablescale.archive.sources import ACTIVITY_FORMAT_KEY
from cablescale.calibration.records import Calibration
from cablescale.detection.grid import MapGrid
from cablescale.errors import CablescaleError
from cablescale.pipeline.activity.chunks import ChunkGrid
from cablescale.pipeline.activity.metadata import (
    Document,
    array_documents,
    bands_of,
    coordinate_files,
    group_document,
    to_json,
)
from cablescale.pipeline.activity.store import MapStore
from cablescale.pipeline.checkpoint.folder import ACTIVITY, Folder
from cablescale.pipeline.keys import digest

FORMAT = 1
_ROOT = f"{ACTIVITY}/zarr.json"
_LONGEST_NAME = 48


class MapTree:
    """Its root lists only the maps that this run finished. Those of a cable that failed stay, for the next run."""

    def __init__(self, folder: Folder, cables: Sequence[str], temporary: bool = False) -> None:
        self.temporary = temporary
        self._folder = folder
        self._groups = group_names(cables)
        self._described: dict[str, dict[str, dict[str, Document]]] = defaultdict(dict)  # by cable and epoch
        self._lock = threading.Lock()

    def refuse_what_is_not_ours(self) -> None:
        if not self._folder.holds_anything(ACTIVITY):
            return
        version = self._attributes(_ROOT).get(ACTIVITY_FORMAT_KEY)
        if not isinstance(version, int):
            raise CablescaleError(
                f"{self._folder.name} holds {ACTIVITY}, which cablescale did not write or which is damaged. "
                "Move or delete it, or choose another --out."
            )
        if version > FORMAT:
            raise CablescaleError(
                f"{self._folder.name}/{ACTIVITY} is in format {version}, and this cablescale writes format {FORMAT}. "
                "Upgrade cablescale, or choose another --out."
            )

    def group(self, cable: str, epoch: int) -> str:
        return f"{self._groups[cable]}/{_epoch_name(epoch)}"

    def open(self, cable: str, epoch: int, key: str, chunks: ChunkGrid) -> MapStore:
        """`key` names the input and the calibration. A map that was made from others is removed first."""
        path = f"{ACTIVITY}/{self.group(cable, epoch)}"
        if self._attributes(f"{path}/zarr.json").get("key") != key:
            with self._lock:  # the root goes first: it marks the tree as ours, and must not list what is removed
                self._folder.update({_ROOT: to_json(group_document({ACTIVITY_FORMAT_KEY: FORMAT}))})
            self._folder.remove([path])
            self._folder.write({f"{path}/zarr.json": to_json(group_document({"key": key}))})
        return MapStore(self._folder, path, chunks)

    def describe(
        self, cable: str, epoch: int, key: str, chunks: ChunkGrid, grid: MapGrid, calibration: Calibration
    ) -> None:
        """Write the coordinates and the metadata of a map that is complete."""
        path = f"{ACTIVITY}/{self.group(cable, epoch)}"
        for files in coordinate_files(grid, calibration):
            self._folder.update({f"{path}/{name}": data for name, data in files.items()})
        layout = calibration.layout
        attributes: dict[str, Any] = {"cable": cable, "key": key}
        attributes |= {"rate_hz": float(layout.rate_hz), "gauge_m": float(layout.gauge_m)}
        attributes["degrees_of_freedom"] = bands_of(calibration)[1].tolist()
        arrays = array_documents(chunks)
        documents = {f"{path}/{name}/zarr.json": document for name, document in arrays.items()}
        documents[f"{path}/zarr.json"] = group_document(attributes, arrays)
        self._folder.update({name: to_json(document) for name, document in documents.items()})
        group = self.group(cable, epoch)
        members = {group: group_document(attributes, {})} | {f"{group}/{name}": arrays[name] for name in arrays}
        self._described[cable][_epoch_name(epoch)] = members

    def publish(self, kept: Collection[str], whole: Collection[str]) -> None:
        """Keep the maps of the `kept` cables. Of those that were scanned `whole`, keep only this run's epochs."""
        kept = [cable for cable in kept if self._folder.holds_anything(f"{ACTIVITY}/{self._groups[cable]}")]
        members: dict[str, Document] = {}
        for cable in kept:
            group = self._groups[cable]
            if cable in whole:
                self._folder.keep_only(f"{ACTIVITY}/{group}", {"zarr.json", *self._described[cable]})
            if self._described[cable]:
                self._folder.update({f"{ACTIVITY}/{group}/zarr.json": to_json(group_document({"cable": cable}))})
                members[group] = group_document({"cable": cable}, {})
            for epoch in self._described[cable].values():
                members |= epoch
        if kept:
            self._folder.update({_ROOT: to_json(group_document({ACTIVITY_FORMAT_KEY: FORMAT}, members))})
        self._folder.keep_only(ACTIVITY, {"zarr.json", *(self._groups[cable] for cable in kept)})
        if not kept:
            self._folder.remove([ACTIVITY])

    def _attributes(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads(self._folder.read(name) or b"")["attributes"])
        except (ValueError, KeyError, TypeError):
            return {}


def group_names(cables: Sequence[str]) -> dict[str, str]:
    """A cable's own name where that is safe on any file system, and otherwise what is safe of it, and a hash."""
    alike = Counter(cable.casefold() for cable in cables)
    names = {}
    for cable in cables:
        safe = re.sub(r"[^A-Za-z0-9_-]+", "_", cable).strip("_")[:_LONGEST_NAME]
        is_safe = safe == cable and alike[cable.casefold()] == 1
        names[cable] = cable if is_safe else f"{safe or 'cable'}-{digest(cable)[:8]}"
    return names


def _epoch_name(epoch: int) -> str:
    return f"epoch_{epoch}"
