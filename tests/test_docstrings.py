"""Every public name has an example in its docstring, and the example is true."""

import contextlib
import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cablescale
from cablescale.cli import main

MANUAL = Path(__file__).parents[1] / "docs" / "python.md"


def public_objects():
    objects = {}
    for name in cablescale.__all__:
        objects[name] = getattr(cablescale, name)
        for member, value in vars(objects[name]).items():
            if not member.startswith("_") and (callable(value) or isinstance(value, property)):
                objects[f"{name}.{member}"] = value
    return objects


PUBLIC = public_objects()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The cable of the manual, and its results."""
    folder = tmp_path_factory.mktemp("examples")
    (scenario,) = re.findall(r"```toml\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    with contextlib.chdir(folder):
        Path("cable.toml").write_text(scenario)
        assert main(["simulate", "cable.toml", "--out", "cable.zarr", "--quiet"]) == 0
        cablescale.scan("cable.zarr", out="results", false_alarms=0.1, workers=1)
    yield folder
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_example(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"cablescale": cablescale}, name, None, None)
    result = doctest.DocTestRunner(verbose=False).run(test)
    assert result.attempted > 0
    assert result.failed == 0
