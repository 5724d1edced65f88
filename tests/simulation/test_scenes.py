import pytest

from cablescale.errors import CablescaleError
from cablescale.simulation.scenes import FAMILIES, random_scene
from cablescale.simulation.simulator import truth


@pytest.mark.parametrize("family", FAMILIES)
def test_scenes_repeat_for_a_seed_and_vary_between_seeds(family):
    scenes = [random_scene(family, seed) for seed in range(40)]
    assert random_scene(family, 7) == scenes[7]
    assert {scene.quantity for scene in scenes} == {"strain", "strain_rate"}
    assert {round(scene.gauge_m / scene.spacing_m) for scene in scenes} == {1, 2, 3}
    assert len({scene.rate_hz for scene in scenes}) == 2
    assert max(scene.samples * len(scene.distance_m) for scene in scenes) < 1.01e8


def sources(family):
    rows = truth(random_scene(family, 0))
    return rows[rows["kind"] != "instrument"]


def test_families_hold_their_sources():
    assert sources("quiet").empty
    assert sorted(sources("mixed")["source"]) == ["drag", "earthquake", "ship", "ship"]
    speeds_mps = sources("road")["speed_mps"]
    assert (speeds_mps > 0).sum() >= 12 and (speeds_mps < 0).sum() >= 12


def test_a_contact_falls_within_the_ships_passage():
    rows = sources("contact")
    ship = rows[rows["source"] == "ship"].iloc[0]
    local = rows[rows["source"] != "ship"]
    assert len(local) and local["start_time"].between(ship.start_time, ship.end_time).all()
    assert local["peak_m"].between(ship.start_m, ship.end_m).all()


def test_an_unknown_family_is_refused():
    with pytest.raises(CablescaleError, match="Choose from: quiet, ship"):
        random_scene("ships", 0)
