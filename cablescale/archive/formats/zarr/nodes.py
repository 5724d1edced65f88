"""Opens a Zarr group or array, version 2 or 3."""

import json
import re
import warnings
from typing import Any, Literal

import zarr

from cablescale.archive.formats.zarr.access import LocationStore
from cablescale.core.files.storage import Location, cause
from cablescale.errors import CablescaleError

_DOCUMENTS: dict[str, Literal[2, 3]] = {"zarr.json": 3, ".zarray": 2, ".zgroup": 2}  # and the version that each shows
_UNKNOWN_CODEC = re.compile(r"(?:Unknown codec|codec not available)\W+([\w.:/-]+)")

# Advice for whoever wrote the store, which Zarr repeats each time that it reads the metadata.
warnings.filterwarnings("ignore", "Numcodecs codecs are not in|Found an empty list of filters", module=r"zarr\.")


def open_node(location: Location) -> Any:
    """The group or array, read-only, by its own metadata: a consolidated copy goes stale."""
    node = node_at(location)
    if node is None:
        raise FileNotFoundError(f"there is no Zarr metadata in {location}")
    return node


def node_at(location: Location) -> Any:
    """The same, or None."""
    for name, version in _DOCUMENTS.items():
        if (document := read_document(location / name)) is None:
            continue
        store = LocationStore(location)
        if name == ".zgroup" or document.get("node_type") == "group":
            return zarr.open_group(store, mode="r", zarr_format=version, use_consolidated=False)
        try:
            return zarr.open_array(store, mode="r", zarr_format=version)
        except (ValueError, TypeError, KeyError, ImportError) as error:
            if codec := _UNKNOWN_CODEC.search(str(error)):
                raise CablescaleError(
                    f"{location} is stored with the codec {codec[1]}, which is not installed. Install the package "
                    "that provides it, for the workers too."
                ) from None
            raise CablescaleError(
                f"Zarr {zarr.__version__} does not understand {location / name}: {cause(error)}. "
                "If a newer Zarr wrote it, upgrade."
            ) from None
    return None


def read_document(location: Location) -> dict[str, Any] | None:
    try:
        return json.loads(location.read())
    except (FileNotFoundError, NotADirectoryError):
        return None
