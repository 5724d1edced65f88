"""The one function that Dask runs. The scheduler imports this module too, so it stays light."""

import json.decoder
import os
import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from cablescale.errors import CablescaleError
from cablescale.pipeline.broadcast import BroadcastMissing
from cablescale.pipeline.executor.environment import prepare_worker
from cablescale.version import __version__

# Calls for a worker in this same process, which need no copy: an in-memory archive stays where it is.
HELD: dict[str, tuple[Callable[[Any], Any], Any]] = {}


@dataclass(frozen=True)
class Call:
    """A function and its argument, pickled so that the scheduler neither unpacks them nor logs their credentials."""

    key: str
    version: str
    pickled: bytes | None = field(repr=False)


@dataclass(frozen=True)
class Failure:
    message: str


def execute(call: Call) -> Any:
    """The result of the call, `BroadcastMissing` or a `Failure`: Dask would log an exception unredacted."""
    if call.version != __version__:
        return Failure(f"A worker has cablescale {__version__}, not {call.version}. Install one version everywhere.")
    try:
        if call.pickled is None:
            function, argument = HELD[call.key]
        else:
            prepare_worker()
            function, argument = pickle.loads(call.pickled)
        return function(argument)
    except BroadcastMissing:
        return BroadcastMissing
    except Exception as error:
        return Failure(explain(error))


def numbered(function: Callable[[Any], Any], job: tuple[int, Any]) -> Any:
    return function(job[1])


def explain(error: Exception) -> str:
    """An exception as one message for the user, without credentials."""
    from cablescale.core.files.redaction import redact

    if isinstance(error, CablescaleError):
        return redact(str(error))
    if isinstance(error, MemoryError):
        return "Memory ran out. Use fewer --workers or a lower --memory."
    if isinstance(error, OSError):
        return redact(f"{type(error).__name__}: {error}")
    if isinstance(error, RecursionError) and _arose_in_json(error):  # as when Zarr reads a store's metadata
        return "A JSON file, such as an archive's metadata, is nested too deeply to read. Check that it is sound."
    if os.environ.get("CABLESCALE_TRACEBACK"):
        return redact("".join(traceback.format_exception(error)))
    return redact(f"Unexpected {type(error).__name__} at {_place(error)}: {error}. Please report this as a bug.")


def _arose_in_json(error: Exception) -> bool:
    frames = traceback.extract_tb(error.__traceback__)
    return bool(frames) and frames[-1].filename == json.decoder.__file__


def _place(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    ours = [frame for frame in frames if "cablescale" in frame.filename] or frames
    return f"{ours[-1].filename.rpartition('cablescale')[2].lstrip('/')}:{ours[-1].lineno}" if ours else "a worker"
