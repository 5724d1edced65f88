"""What all tests share: the `slow` marker, their order, and what pip cannot install. See README.md in this folder."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from cablescale.pipeline.executor.environment import importing_for_good, keep_freed_memory

FIELD_DATA_VARIABLE = "CABLESCALE_FIELD_DATA"
DEFAULT_FIELD_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption(
        "--fail-if-missing",
        action="store_true",
        help="Fail the tests that lack a field recording or Chromium, in place of skipping them.",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: a whole scan, a server or seconds of work. Not in `make check`")
    config.option.reportchars += "s"  # give the reason for each skip
    keep_freed_memory()  # many tests do a worker's job in this process


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    with importing_for_good():
        return (yield)


@pytest.hookimpl(tryfirst=True)  # before `-m` reads the markers, and xdist the groups
def pytest_collection_modifyitems(config, items):
    """The shared Dask cluster is three more processes, so a test that uses it is slow.

    With `--dist loadgroup`, each file stays in one process, and so do all the files that share the cluster. Those go
    first and the files of unit tests last, so that the processes end together.
    """
    for item in items:
        if "scheduler" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
    if not config.getoption("loadgroup", False):  # xdist sets this in its workers
        return
    on_the_cluster = {item.path for item in items if "scheduler" in item.fixturenames}
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: (item.path not in on_the_cluster, item.path not in slow))
    for item in items:
        item.add_marker(pytest.mark.xdist_group("cluster" if item.path in on_the_cluster else item.path.stem))


def missing(config, reason):
    if config.getoption("--fail-if-missing"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


@dataclass
class FieldRecordings:
    """A folder that may hold only some of the recordings. Asking for another one ends the test."""

    folder: Path
    config: pytest.Config

    def __truediv__(self, name):
        (path,) = self.glob(name)
        return path

    def glob(self, pattern):
        paths = sorted(self.folder.glob(pattern))
        if not paths:
            missing(self.config, f"no {pattern} in {self.folder}: set {FIELD_DATA_VARIABLE}, see tests/README.md")
        return paths


@pytest.fixture(scope="session")
def field_data(pytestconfig):
    """`field_data / name` is the path of a field recording."""
    given = os.environ.get(FIELD_DATA_VARIABLE) or DEFAULT_FIELD_DATA
    folder = pytestconfig.invocation_params.dir / Path(given).expanduser()  # tests change the working directory
    return FieldRecordings(folder, pytestconfig)


@pytest.fixture(scope="session")
def chromium(pytestconfig):
    """The path of the browser."""
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if not executable:
        missing(pytestconfig, "chromium is not on the PATH: install it with the system's package manager")
    return executable
