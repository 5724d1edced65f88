import threading
import warnings

import pytest

import cablescale
from cablescale.pipeline.executor.warning_filters import restoring_warning_filters
from cablescale.pipeline.stages import fleet


def test_a_failed_cable_is_warned_of_though_threads_overlap_in_catch_warnings(store, scheduler, tmp_path, monkeypatch):
    """One thread silences warnings, as our readers do, while another passes through the block of a library."""
    step = threading.Barrier(2, timeout=60)
    real_open = fleet._open

    def overlap_then_open(outcome, *arguments):
        if outcome.cable.name == "lost":
            with warnings.catch_warnings(action="ignore"):
                step.wait()
                step.wait()
            step.wait()
        else:
            step.wait()
            with warnings.catch_warnings():
                step.wait()
                step.wait()
        step.wait()
        return real_open(outcome, *arguments)

    monkeypatch.setattr(fleet, "_open", overlap_then_open)
    (tmp_path / "fleet.toml").write_text(
        f"[[cable]]\nname = 'lost'\nsource = 'absent.zarr'\n[[cable]]\nsource = '{store}'\ntime_range = [0, 150]\n"
    )
    with pytest.warns(RuntimeWarning, match="lost: failed"):
        cablescale.run(tmp_path / "fleet.toml", scheduler=scheduler)


def test_a_run_that_starts_while_another_has_silenced_warnings_does_not_keep_them_silent():
    before = list(warnings.filters)
    first, second = restoring_warning_filters(), restoring_warning_filters()
    first.__enter__()
    with warnings.catch_warnings(action="ignore"):
        second.__enter__()
    for run in (first, second):
        warnings.simplefilter("ignore")
        run.__exit__(None, None, None)
        assert warnings.filters == before
