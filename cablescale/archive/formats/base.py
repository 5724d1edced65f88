"""What a format must provide to be listed in the registry."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.archive.storage import Location
from cablescale.errors import CablescaleError

HEAD_BYTES = 4096  # takes in SEG-Y's binary header, and the signature of HDF5 behind a user block of up to 2 KiB


class NotDasData(CablescaleError):
    """A file of some other kind. In a folder it is passed over."""


class MissingExtra(CablescaleError):
    """Every file would fail in the same way, so this one ends the opening."""


class Candidate(NamedTuple):
    """A file or store whose format is not known yet."""

    location: Location
    head: bytes  # the first `HEAD_BYTES` of a file; empty for a store
    is_store: bool = False

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.location.name)[1].lower()


@dataclass(frozen=True)
class Format:
    """One kind of file or store.

    `claims` decides from the name and the first bytes alone. `read` describes the data without loading it; it gives
    None if a closer look shows another format, and the next one is tried. An error that it raises is final.
    """

    name: str
    claims: Callable[[Candidate], bool]
    read: Callable[[Candidate, ReadOptions], list[Recording] | None]
    suffixes: tuple[str, ...] = ()  # a file that ends so, and that no format reads, is data that was lost
