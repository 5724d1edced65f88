"""The example of a reanalysis, and the code in docs/python.md, on a real scan."""

import contextlib
import io
import re
import runpy
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pytest
import xarray as xr

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reanalysis")
    script = str(ROOT / "examples" / "judge_reanalysis.py")
    plt.switch_backend("agg")
    with mock.patch("sys.argv", [script, str(folder)]), contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(script, run_name="__main__")
    plt.close("all")
    return folder, printed.getvalue()


def test_the_example_finds_the_event_outside_the_old_band(example):
    folder, printed = example
    assert printed.splitlines()[:3] == [
        "Old settings against the log: 1 matched, 2 missed (1 not examined), 1 new",
        "New settings against the log: 2 matched, 1 missed (1 not examined), 1 new",
        "New settings against the old: 2 matched, 0 missed, 1 new",
    ]
    assert len(list(folder.glob("*.png"))) == 1


def test_the_manuals_code_runs(example, tmp_path, monkeypatch):
    (tmp_path / "north.zarr").symlink_to(example[0] / "cable.zarr")
    (tmp_path / "old-results").symlink_to(example[0] / "old")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text("utf-8"), re.DOTALL):
        exec(code, names)
    plt.close("all")
    assert len(names["change"].matched) == 2
    event = {"time": slice("2025-01-01T00:00:30", "2025-01-01T00:00:38"), "distance": slice(700, 900)}
    xr.testing.assert_equal(names["waveform"].sel(event), xr.open_zarr("north.zarr")["strain"].sel(event))
