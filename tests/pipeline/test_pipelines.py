"""The files in pipelines/, by the commands in their own headers."""

import json
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import cablescale
from cablescale.cli import main
from tests.pipeline.processes import started
from tests.pipeline.recordings import assert_events_are, epoch_of

pytestmark = pytest.mark.slow

PIPELINES = Path(__file__).parents[2] / "pipelines"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    copy = shutil.copytree(PIPELINES, tmp_path / "pipelines", ignore=shutil.ignore_patterns("data", "out"))
    monkeypatch.chdir(copy)
    return copy


def follow_header(name, cluster=""):
    commands = re.findall(r"^#   cablescale (.*)", Path(f"{name}.toml").read_text(), re.MULTILINE)
    commands = [f"{command} {cluster}" if command.startswith("run ") else command for command in commands]
    assert [main(shlex.split(command)) for command in commands] == [0] * len(commands)
    return cablescale.open_catalog(f"out/{name}")


def test_reanalysis(folder):
    events = follow_header("reanalysis").events
    assert list(events["kind"]) == ["sustained", "vibration"]
    assert events["force_n"][0] == pytest.approx(0.02, rel=0.3)
    features = json.loads((folder / "out/reanalysis.geojson").read_text())["features"]
    assert len(features) == 2 and events["longitude"][0] == pytest.approx(4.873, abs=0.001)


def test_fleet(folder):
    catalog = follow_header("fleet")
    rows = catalog.events[["cable", "zone"]].to_numpy().tolist()
    assert rows == [["south", ""], ["north", "shipping lane"], ["north", ""]]
    assert "muted zone: surf" in list(catalog.coverage["reason"])


def test_daily(folder, scheduler):
    assert list(follow_header("daily", f"--scheduler {scheduler}").events["peak_m"]) == [pytest.approx(700, abs=20)]
    assert epoch_of(folder / "out/daily")["tasks_run"] == 0


def test_slurm_recipe_with_a_stand_in_for_sbatch(folder, small_store, small_bursts):
    """dask-jobqueue writes the real job script; the stand-in runs it on this machine."""
    scripts = {"sbatch": 'cp "$1" job.sh; setsid bash job.sh >job.log 2>&1 & echo $!', "scancel": 'kill -9 -- "-$1"'}
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/bash\n{script}\n")
        (folder / name).chmod(0o755)
    site = re.sub(r"= (32|4)\b", "= 1", (folder / "slurm.toml").read_text())
    site = re.sub(r"interface = .*", "", site).replace(":8787", ":0").replace("128GB", "4GB")
    site = site.replace("options = {", 'options = { host = "127.0.0.1",').replace(
        "args = [", 'args = ["--host", "127.0.0.1", '
    )
    (folder / "slurm.toml").write_text(site)
    (folder / "one.toml").write_text(f"[[cable]]\nsource = '{small_store}'")
    environment = os.environ | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
    with started(sys.executable, "slurm.py", "slurm.toml", "one.toml", "out", env=environment) as process:
        _, errors = process.communicate(timeout=180)
    assert process.returncode == 0, errors
    assert "#SBATCH -p compute" in (folder / "job.sh").read_text()
    assert_events_are(cablescale.open_catalog("out").events, small_bursts)


def test_a_cable_that_fails_is_reported_and_the_rest_finish(small_store, small_bursts, scheduler, tmp_path, capsys):
    sources = {"a": small_store, "lost": tmp_path / "absent.zarr", **dict.fromkeys("bcd", small_store)}
    tables = (f"[[cable]]\nname = '{name}'\nsource = '{source}'\n" for name, source in sources.items())
    (tmp_path / "fleet.toml").write_text("workers = 7\n" + "".join(tables))
    assert main(["run", str(tmp_path / "fleet.toml"), "--out", str(tmp_path / "out"), "--scheduler", scheduler]) == 3
    assert re.search(r"lost: failed: .*absent\.zarr", capsys.readouterr().err)
    catalog = cablescale.open_catalog(tmp_path / "out")
    for name in "abcd":
        assert_events_are(catalog.select(cable=name).events, small_bursts)
    assert catalog.events["event_id"].is_unique
    assert "absent.zarr" in catalog.select(cable="lost").coverage["reason"].item()
    with pytest.warns(RuntimeWarning, match="lost: failed"):
        pd.testing.assert_frame_equal(
            cablescale.run(tmp_path / "fleet.toml", scheduler=scheduler).events, catalog.events
        )
