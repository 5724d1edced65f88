"""Pipeline files: settings that all cables share, then a [[cable]] table for each."""

from collections import Counter
from pathlib import Path
from typing import Any

from cablescale.core.files.textfile import read_toml
from cablescale.errors import CablescaleError
from cablescale.pipeline.settings import Cable, ClusterSettings, Settings, unknown_key, validate

_SHARED_KEYS = (*Settings.model_fields, *ClusterSettings.model_fields)
_CABLE_KEYS = ("name", "source", *Settings.model_fields)


def read_pipeline(path: str | Path) -> tuple[list[Cable], dict[str, Any]]:
    """The cables, and the values given for `ClusterSettings`."""
    document = read_toml(path)
    try:
        return _parse(document, str(Path(path).parent))
    except CablescaleError as error:
        raise CablescaleError(f"{path}: {error}") from None


def _parse(document: dict[str, Any], folder: str) -> tuple[list[Cable], dict[str, Any]]:
    top = _checked(document, ("defaults", "cable", *_SHARED_KEYS), "the top of the file")
    tables = top.pop("cable", None)
    defaults = top.pop("defaults", {})
    if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) for table in tables):
        raise CablescaleError("Give each cable a [[cable]] table, in double brackets, with a name and a source.")
    shared = _checked(defaults, _SHARED_KEYS, "[defaults]")
    if twice := sorted(top.keys() & shared.keys()):
        raise CablescaleError(f"{twice[0]} is set both at the top and in [defaults]. Keep one.")
    shared |= top
    cluster = {key: shared.pop(key) for key in ClusterSettings.model_fields if key in shared}
    validate(ClusterSettings, cluster)
    cables = [_cable(table, number, shared, folder) for number, table in enumerate(tables, 1)]
    names = Counter(cable.name for cable in cables)
    if twice := [name for name, count in names.items() if count > 1]:
        raise CablescaleError(f"Two cables are named {twice[0]!r}. Give each a name of its own.")
    return cables, cluster


def _cable(table: dict[str, Any], number: int, shared: dict[str, Any], folder: str) -> Cable:
    place = f"cable {table['name']!r}" if "name" in table else f"cable {number}"
    values = shared | _checked(table, _CABLE_KEYS, place)
    name = values.pop("name", None)
    source = values.pop("source", None)
    try:
        if not source or not isinstance(source, str | list):
            raise CablescaleError('It needs a source, such as source = "north.zarr".')
        if name is not None and not (isinstance(name, str) and name.strip()):
            raise CablescaleError('Its name must be text in quotes, such as name = "north".')
        return Cable.of(source, validate(Settings, values), name, folder)
    except CablescaleError as error:
        raise CablescaleError(f"in {place}: {error}") from None


def _checked(table: Any, known: tuple[str, ...], place: str) -> dict[str, Any]:
    """Keys may be spelt as on the command line, with hyphens; a list of zones reads best as [[cable.zone]]."""
    if not isinstance(table, dict):
        raise CablescaleError(f"{place} must be one table, in single brackets.")
    values = {}
    for written, value in table.items():
        key = "zones" if written == "zone" else written.replace("-", "_")
        if key in ClusterSettings.model_fields and key not in known:
            raise CablescaleError(f"in {place}: all cables share one cluster. Move {key} to the top of the file.")
        if key in ("name", "source") and key not in known:
            raise CablescaleError(f"in {place}: {key} belongs in a [[cable]] table.")
        if key not in known:
            raise CablescaleError(f"in {place}: {unknown_key(written, known)}")
        if key in values:
            raise CablescaleError(f"in {place}: {key} is set twice. Keep one.")
        values[key] = [value] if key == "zones" and isinstance(value, dict) else value
    return values
