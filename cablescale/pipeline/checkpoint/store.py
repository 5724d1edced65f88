"""One cable's finished work, kept in the output folder between runs."""

from collections import defaultdict
from contextlib import suppress

from cablescale.archive.reading.memo import Memo
from cablescale.pipeline.checkpoint.folder import WORK, Folder
from cablescale.pipeline.keys import digest
from cablescale.pipeline.stopping import RunStopped

MEMO = "memo.json"


class Checkpoints:
    """The checkpoint store of one cable: small files, each named by a key of all that it depends on.

    It remembers which files this run has used, so that `drop_unused` can remove the others. Without a folder it is not
    enabled: it stores nothing and finds nothing.
    """

    def __init__(self, folder: Folder | None, cable: str) -> None:
        self.is_enabled = folder is not None
        self._folder = folder
        self._directory = f"{WORK}/{directory_name(cable)}"
        self._used: set[str] = set()
        self._groups: dict[str, list[range]] = defaultdict(list)
        self._first_stamps = self.current_stamps()
        for name in self._first_stamps:
            match name.split("."):
                case [key, first, stop, "npz"] if first.isdecimal() and stop.isdecimal():
                    self._groups[key].append(range(int(first), int(stop)))

    def groups(self, key: str) -> list[range]:
        """The groups of segments that have a result for the span with this key."""
        return self._groups.get(key, [])

    def current_stamps(self) -> dict[str, str]:
        """The size and date of each file, by its name."""
        return dict(self._folder.versions(self._directory)) if self._folder else {}

    def is_unchanged(self, name: str, stamp: str) -> bool:
        """Whether the file was there, with this stamp, when the run began."""
        return self._first_stamps.get(name) == stamp

    def keep(self, name: str) -> None:
        """Count the file as used, without reading it."""
        self._used.add(name)

    def get(self, name: str) -> bytes | None:
        self._used.add(name)
        return self._folder.read(f"{self._directory}/{name}") if self._folder else None

    def put(self, name: str, data: bytes) -> None:
        self._used.add(name)
        if self._folder:
            self._folder.write({f"{self._directory}/{name}": data})

    def discard(self, name: str) -> None:
        """Count the file as unused after all."""
        self._used.discard(name)

    def drop_unused(self) -> None:
        if self._folder:
            self._folder.keep_only(self._directory, self._used)


def directory_name(cable: str) -> str:
    return digest(cable)


def result_name(key: str, group: range) -> str:
    return f"{key}.{group.start}.{group.stop}.npz"


def tile_name(key: str) -> str:
    return f"{key}.tile"


def recall_memo(folder: Folder | None, cable: str) -> Memo:
    """This needs no lock, since an answer in it never goes out of date."""
    with suppress(RunStopped):  # what is wrong with the folder is said when it is locked
        return Memo(folder.read(f"{WORK}/{directory_name(cable)}/{MEMO}") if folder else None)
    return Memo()
