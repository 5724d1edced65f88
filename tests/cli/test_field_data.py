"""Every field recording either scans or gets a message that names the true cause."""

import re

import pytest

from cablescale.cli import main

pytestmark = pytest.mark.slow

TOO_SHORT = r"(?i)calibrat.*\d.* s\b"


@pytest.mark.parametrize(
    ("name", "refusal"),
    [
        ("madeira_optodas.hdf5", None),
        ("porotomo.nc", None),
        ("prodml_2.0.h5", None),
        ("valencia_febus_example.h5", None),
        ("silixa_h5_1.hdf5", TOO_SHORT),
        ("ap_sensing_1.hdf5", TOO_SHORT),
        ("terra15_v5_test_file.hdf5", TOO_SHORT),
        ("iDAS005_tdms_example.626.tdms", TOO_SHORT),
        ("iDAS005_hdf5_example.626.h5", TOO_SHORT),
        ("neubrex_das_1.h5", "is zero"),
        ("prodml_fbe_1.h5", "(?i)band"),
        ("geofon_ZH_HSF.mseed", "(?i)miniseed|not.*DAS"),
    ],
)
def test_field_recording(field_data, tmp_path, capsys, name, refusal):
    status = main(["scan", str(field_data / name), "--out", str(tmp_path), "--quiet"])
    errors = capsys.readouterr().err
    assert (status, (tmp_path / "events.csv").exists()) == ((1, False) if refusal else (0, True)), errors
    assert re.search(refusal or "^$", errors) and "Unexpected" not in errors
