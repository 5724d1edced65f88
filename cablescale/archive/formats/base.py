"""What a format must provide to be listed in the registry."""

import importlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

from cablescale.archive.formats.trace_grid import TraceFile
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.core.files.storage import Location
from cablescale.errors import CablescaleError

HEAD_BYTES = 4096  # takes in SEG-Y's binary header, and the signature of HDF5 behind a user block of up to 2 KiB
ZIP_MAGIC = b"PK\x03\x04"


class NotDasData(CablescaleError):
    """A file of some other kind. In a folder it is passed over, unless it is named like the files that are data."""


class Sidecar(NotDasData):
    """A sound file of arrays, none of which can be a recording. In a folder it is always passed over."""


class Unusable(NotDasData):
    """Arrays or traces that cannot be read as they are. Beside data of another format they are passed over."""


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


# Traces become recordings only when those of all the files are put side by side.
Contents = list[Recording] | TraceFile


@dataclass(frozen=True)
class Format:
    """One kind of file or store.

    `claims` decides from the name and the first bytes alone. `read` describes the data without loading it; it gives
    None if a closer look shows another format, and the next one is tried. An error that it raises is final.
    """

    name: str
    claims: Callable[[Candidate], bool]
    read: Callable[[Candidate, ReadOptions], Contents | None]
    suffixes: tuple[str, ...] = ()  # a file that ends so, and that no format reads, is data that was lost
    start_step_ns: int = 0  # what its header rounds the start to, where that is coarser than a sample


def seismic_package(package: str, candidate: Candidate, kind: str) -> ModuleType:
    """One of the packages of the `seismic` extra."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise Unusable(
            f"{candidate.location} is {kind}, which is read through {package}: install the seismic extra with "
            f'pip install ".[seismic]" in the cablescale checkout, or pip install {package}.'
        ) from None
