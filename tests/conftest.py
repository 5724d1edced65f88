"""What all tests share: the `slow` marker, and what cannot be installed with pip. See README.md in this folder."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

FIELD_DATA_VARIABLE = "CABLESCALE_FIELD_DATA"
DEFAULT_FIELD_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption(
        "--fail-if-missing",
        action="store_true",
        help="Fail the tests that lack a field recording or Chromium, in place of skipping them.",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: runs the whole detector or pipeline. `make check` leaves it out")
    config.option.reportchars += "s"  # give the reason for each skip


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
