import re
from pathlib import Path

import pytest

import cablescale
from cablescale import CablescaleError
from cablescale.core.options import DetectorOptions, PaperTest
from cablescale.pipeline.pipeline_file import read_pipeline
from cablescale.pipeline.settings import Cable, ClusterSettings, Settings, validate

CABLE = '[[cable]]\nname = "a"\nsource = "a.zarr"\n'
PAPER = {"test": "paper", "rho": 15, "tension": 4e4, "damping": 800, "q": 20, "r": 0.05, "window": 25, "alpha": 0.005}


def pipeline(folder, text, encoding="utf-8"):
    (folder / "p.toml").write_text(text, encoding)
    return read_pipeline(folder / "p.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_defaults_overrides_and_paths_relative_to_the_file(tmp_path, encoding):
    text = f"""workers = 3
        band = [1, 20]
        [defaults]
        false-alarms = 5
        route = "routes/all.csv"
        {CABLE}
        [[cable]]
        name = "Bergen\u2013\u00c5lesund"
        source = "s3://bucket/b.zarr"
        false_alarms = 0.1
        nominal = [2025-01-01T00:00:00Z, 60]
        zone = [{{name = "surf", start_m = 0, end_m = 90, mute = true}}]
    """
    (a, b), cluster = pipeline(tmp_path, text, encoding)
    assert cluster == {"workers": 3}
    assert (a.source, a.settings.route) == (str(tmp_path / "a.zarr"), str(tmp_path / "routes/all.csv"))
    assert (a.settings.false_alarms, b.settings.false_alarms, b.settings.band) == (5, 0.1, (1, 20))
    assert (b.name, b.source, b.settings.zones[0].mute) == ("Bergen\u2013\u00c5lesund", "s3://bucket/b.zarr", True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CABLE + "false_alarm = 2", "cable 'a'.*Did you mean 'false_alarms'"),
        ("[default]\nband = [1, 2]\n" + CABLE, "Did you mean 'defaults'"),
        (CABLE.replace("[[cable]]", "[[cables]]"), "Did you mean 'cable'"),
        (CABLE.replace("[[cable]]", "[cable]"), "double brackets"),
        (CABLE + "[[cable.zone]]\nname = 'z'\nstart_m = 0\nend_m = 9\nmuted = true", "Did you mean 'mute'"),
        (CABLE + "workers = 2", "top of the file"),
        (CABLE + "band = 5", "band takes two values"),
        (CABLE + "false_alarms = 0", "greater than 0, not 0"),
        (CABLE + CABLE, "Two cables are named 'a'"),
        ('[[cable]]\nname = "a"', "needs a source"),
        ('[[cable]]\nsource = "C:\\data\\a.zarr"', "single quotes"),
        ("", r"\[\[cable\]\]"),
    ],
)
def test_a_faulty_pipeline_is_refused_with_the_remedy(tmp_path, text, message):
    with pytest.raises(CablescaleError, match=message):
        pipeline(tmp_path, text)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"worker": 2}, "Did you mean 'workers'"),
        ({"band": (9, 3)}, "lower frequency"),
        ({"nominal": (9, 3)}, "earlier time"),
        ({"false_alarms": float("nan")}, "finite"),
        ({"rho": 10}, "give both"),
        ({"ais": "day.zip"}, "give route as well"),
        ({"ais": [], "route": "route.csv"}, "ais: give a file"),
        ({"ais": 5, "route": "route.csv"}, "ais: give a file"),
        ({"alpha": 0.01}, "paper test uses alpha"),
        ({"test": "paper", "rho": 15, "tension": 4e4}, "needs damping, q, r, window, alpha"),
        (PAPER | {"false_alarms": 3}, "alpha sets its threshold"),
    ],
)
def test_no_setting_is_accepted_and_ignored(settings, message):
    with pytest.raises(CablescaleError, match=message):
        cablescale.scan("a.zarr", **settings)


def test_ais_is_one_source_or_several_and_is_recorded_without_credentials(tmp_path):
    second = CABLE.replace('"a"', '"b"') + 'ais = ["day.csv", "s3://me:secret@ais/2025"]'
    (a, b), _ = pipeline(tmp_path, f'route = "route.csv"\nais = "ais/*.zip"\n{CABLE}{second}')
    assert a.settings.ais == (str(tmp_path / "ais/*.zip"),)
    assert b.settings.ais == (str(tmp_path / "day.csv"), "s3://me:secret@ais/2025")
    assert b.settings.model_dump(mode="json")["ais"] == [str(tmp_path / "day.csv"), "s3://ais/2025"]


def test_a_run_has_one_cluster():
    with pytest.raises(CablescaleError, match="give one of them"):
        validate(ClusterSettings, {"workers": 2, "scheduler": "ADDRESS"})


def test_the_paper_test_gets_its_parameters():
    expected = DetectorOptions(density=15, tension=4e4, paper=PaperTest(800, 20, 0.05, 25, 0.005))
    assert Settings(**PAPER).detector_options() == expected


@pytest.mark.parametrize(
    "source",
    ["/das/north.zarr/", "/das/north/*.h5", ["/das/north/1.h5", "/das/north/2.h5"], "s3://me:pw@das/north.zarr?sig=1"],
)
def test_a_cable_is_named_after_its_source(source):
    assert Cable.of(source, Settings()).name == "north"


def test_the_manual_lists_every_setting():
    manual = (Path(__file__).parents[2] / "docs/settings.md").read_text()
    listed = set(re.findall(r"^\| `(\w+)` \|", manual, re.MULTILINE))
    assert listed == {"name", *Settings.model_fields, *ClusterSettings.model_fields}
