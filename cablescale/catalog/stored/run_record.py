"""What run.json says of each cable: what was scanned, and where its archive is."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from cablescale.catalog.table import COVERAGE_COLUMNS, conform
from cablescale.errors import CablescaleError

if TYPE_CHECKING:
    from cablescale.archive.base import Archive


def cable_entries(run: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """By the cable's name."""
    return {entry["name"]: entry for entry in run.get("cables", [])}


def scanned_extents(run: Mapping[str, Any]) -> pd.DataFrame:
    """The time and distance that were scanned of each cable, in the columns of the coverage table."""
    entries = pd.DataFrame([{**entry, "cable": name} for name, entry in cable_entries(run).items()])
    return conform(entries, COVERAGE_COLUMNS)[list(COVERAGE_COLUMNS)].dropna()


def open_scanned_archive(run: Mapping[str, Any], cable: str, source: Any = None) -> "Archive":
    """With the options of the scan. `source` stands in for the one that the run names."""
    from cablescale.archive.opening import open_archive
    from cablescale.archive.options import ReadOptions

    entry = cable_entries(run).get(cable, {})
    if source is None:
        source = entry.get("source")
    if source is None:
        raise CablescaleError(
            f"This catalog does not say where the archive of cable {cable!r} is. "
            "Give it: open_catalog(folder, archive=path_or_xarray_object)."
        )
    return open_archive(source, ReadOptions(**entry.get("read_options", {})))
