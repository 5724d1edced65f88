"""Wavefronts, tracks and crossings in a run folder."""

import pandas as pd
import pytest

from cablescale.catalog.catalog import Catalog, open_catalog
from cablescale.errors import CablescaleError
from cablescale.pipeline.activity.tree import MapTree
from cablescale.pipeline.checkpoint.folder import Folder
from cablescale.pipeline.settings import Cable, Settings
from cablescale.pipeline.stages.cable import CableOutcome
from cablescale.pipeline.stages.publishing import catalog_of, publish
from tests.catalog.tables import at, sample_events, sample_side_tables


def publish_into(path, **found):
    outcomes = [CableOutcome(Cable("north", "north.zarr", Settings()), events=sample_events(), **found)]
    folder = Folder(path)
    publish(folder, MapTree(folder, ["north"]), catalog_of(outcomes, 0, 1, str(path)), outcomes, {})
    return open_catalog(path)


def test_they_come_back_unchanged_and_a_run_without_ais_leaves_no_vessels(tmp_path):
    tables = sample_side_tables(name='=HYPERLINK("x"),\nÎle')
    catalog = publish_into(tmp_path, ais={"rows": 7}, **tables)
    for name, rows in tables.items():
        pd.testing.assert_frame_equal(getattr(catalog, name), rows)
    assert catalog.run["cables"][0]["ais"] == {"rows": 7}
    assert pd.read_csv(tmp_path / "crossings.csv")["name"][0].startswith("'=")
    with pytest.raises(CablescaleError, match="part of the run"):
        catalog.export(tmp_path / "crossings.csv")

    catalog = publish_into(tmp_path)
    assert catalog.wavefronts.empty and catalog.tracks.empty and catalog.crossings.empty
    assert not [*tmp_path.glob("tracks.*"), *tmp_path.glob("crossings.*")]


def test_a_users_own_files_are_not_read_replaced_or_removed(tmp_path):
    sample_side_tables()["tracks"].to_parquet(tmp_path / "tracks.parquet")
    (tmp_path / "crossings.csv").write_text("cable,mmsi\nnorth,1\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert publish_into(tmp_path).tracks.empty
    with pytest.raises(CablescaleError, match=r"tracks\.parquet, which cablescale did not write"):
        publish_into(tmp_path, ais={}, **sample_side_tables())
    assert {path: path.read_bytes() for path in before} == before


def test_a_selection_cuts_them():
    catalog = Catalog(sample_events(), **sample_side_tables())
    late = catalog.select(time=(at(100), None))
    assert late.wavefronts.empty and list(late.tracks["mmsi"]) == list(late.crossings["mmsi"]) == [2190001]
    near = catalog.select(distance=(0, 3000))
    assert (len(near.wavefronts), len(near.tracks), len(near.crossings)) == (3, 2, 1)
    assert catalog.select(cable="south").crossings.empty
