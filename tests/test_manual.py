"""The commands and code that a newcomer is shown must run, and the links must lead somewhere."""

import json
import re
import shlex
from pathlib import Path

import dascore
import numpy as np
import pandas as pd
import pytest

import cablescale
from cablescale.cli import main
from cablescale.detection.significance import score_threshold

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_commands(page):
    commands = [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]
    ours = [command[1:] for command in commands if command[0] == "cablescale"]
    assert len(ours) >= 4
    for arguments in ours:
        assert main(arguments) == 0, arguments


@pytest.mark.slow
def test_the_readme(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_commands("README.md")
    found = cablescale.open_catalog("found")
    assert len(found) == 4 and Path("events.xml").stat().st_size
    assert len(found.select(kind="moving", min_score=score_threshold(0.1))) == 1

    # The Python scans the cable once more, for which a short one will do.
    Path("short.toml").write_text(
        "length_m = 1000\nrate_hz = 50\nevent = [\n"
        "{ kind = 'vibration', start_s = 30, duration_s = 5, position_m = 800, amplitude = 6 },\n"
        "{ kind = 'moving', start_s = 60, duration_s = 30, position_m = 200, speed_mps = 12, amplitude = 6 }]"
    )
    assert main(["simulate", "short.toml", "--out", "cable.zarr"]) == 0
    capsys.readouterr()
    (code,) = blocks("README.md", "python")
    exec(code, {})
    assert len(capsys.readouterr().out.splitlines()) == 2  # a header and the one moving source


@pytest.mark.slow
def test_the_walkthrough(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).standard_normal((9000, 100), np.float32)
    values[5000:5400, 60:65] *= 5
    values[7000:7400, 5:10] *= 5  # on the beach
    time = np.datetime64("2025-05-01", "ns") + np.arange(9000) * np.timedelta64(10, "ms")
    Path("raw").mkdir()
    for first in range(0, 9000, 3000):
        part, attrs = slice(first, first + 3000), {"data_type": "strain_rate", "gauge_length": 10.0}
        coords = {"time": time[part], "distance": np.arange(100) * 10.0}
        patch = dascore.Patch(data=values[part], coords=coords, dims=("time", "distance"), attrs=attrs)
        patch.io.write(f"raw/{first}.h5", "dasdae")
    Path("route.csv").write_text("distance_m,latitude,longitude\n0,54,8\n1000,54.009,8\n")
    run_commands("docs/walkthrough.md")
    (feature,) = json.loads(Path("north.geojson").read_text())["features"]
    assert feature["geometry"]["coordinates"][:2] == pytest.approx([8, 54 + 0.009 * 0.62], abs=2e-4)
    assert pd.read_csv("north/coverage.csv")["reason"].str.contains("beach").any()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
