"""Find what touched a fibre-optic cable, where and when, in archived DAS data.

`scan` searches one cable and `run` a fleet. Each returns a `Catalog`, which `open_catalog` opens again later.
`measure_sensitivity` says how small an event a scan would find. Input that cannot be used raises `CablescaleError`.

The examples in the docstrings assume `import cablescale`, and the simulated cable that docs/python.md describes.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cablescale.version import __version__ as __version__

if TYPE_CHECKING:
    from cablescale.catalog.catalog import Catalog, open_catalog
    from cablescale.catalog.zones import Zone
    from cablescale.errors import CablescaleError
    from cablescale.pipeline.api import run, scan
    from cablescale.sensitivity.measure import measure_sensitivity

__all__ = ["CablescaleError", "Catalog", "Zone", "measure_sensitivity", "open_catalog", "run", "scan"]

# Imported on first use, so that the command line and the workers start quickly.
_HOMES = {
    "CablescaleError": "errors",
    "Catalog": "catalog.catalog",
    "Zone": "catalog.zones",
    "measure_sensitivity": "sensitivity.measure",
    "open_catalog": "catalog.catalog",
    "run": "pipeline.api",
    "scan": "pipeline.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cablescale' has no attribute {name!r}")
    return getattr(import_module(f"cablescale.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
