"""Expand globs and folders, local or remote, into the files that they hold."""

import glob
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from cablescale.core.files.storage import Location

ListFolder = Callable[[Location], list[str] | None]  # the names to go on into, or None for what is itself a result


def glob_matches(pattern: Location) -> list[Location]:
    """In order of their paths. Empty unless the pattern has a wildcard."""
    if not glob.has_magic(pattern.path):
        return []
    if pattern.is_local:
        paths = glob.glob(_with_real_folders_escaped(pattern.path), recursive=True)
        paths = paths or glob.glob(pattern.path.replace("[", "[[]"), recursive=True)
    else:
        paths = list(map(pattern.files.unstrip_protocol, pattern.attempt(lambda: pattern.files.glob(pattern.path))))
    return [replace(pattern, path=path.rstrip("/")) for path in sorted(paths)]


def visible_names(location: Location) -> list[str] | None:
    """What a folder holds, but for hidden names. None if it is no folder."""
    if not location.is_folder():
        return None
    return [name for name in location.names() if name and not name.startswith(".")]


def files_under(roots: Iterable[Location], list_folder: ListFolder = visible_names) -> list[Location]:
    """The roots that are files, and the files at any depth of those that are folders, each once."""
    searched: set[str] = set()  # so that a link back to a folder is not followed

    def walk(location: Location) -> Iterator[Location]:
        names = list_folder(location)
        if names is None:
            yield location
        elif _real_path(location) not in searched:
            searched.add(_real_path(location))
            members = [location / name for name in names]
            for member in sorted(members, key=lambda member: (_is_link(member), member.name)):
                yield from walk(member)

    return _each_once([file for root in roots for file in walk(root)])


def _with_real_folders_escaped(pattern: str) -> str:
    """A folder that is really called run[1] is meant as it is written."""
    folder = os.path.dirname(pattern)
    while not os.path.isdir(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    return glob.escape(folder) + pattern[len(folder) :]


def _is_link(location: Location) -> bool:
    return location.is_local and os.path.islink(location.path)


def _each_once(locations: list[Location]) -> list[Location]:
    """A file that is also reached through a link, such as latest.npy, keeps its own name."""
    by_real_path: dict[str, Location] = {}
    for location in sorted(locations, key=_is_link):
        by_real_path.setdefault(_real_path(location), location)
    kept = set(by_real_path.values())
    return [location for location in locations if location in kept]


def _real_path(location: Location) -> str:
    return os.path.realpath(location.path) if location.is_local else location.path
