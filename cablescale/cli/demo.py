"""The demo: simulate a cable, scan it, and show the events beside the truth."""

from typing import TYPE_CHECKING

from cablescale.core.files.redaction import redact
from cablescale.errors import CablescaleError
from cablescale.pipeline.executor.cluster import Cluster
from cablescale.pipeline.progress import Progress, show_progress
from cablescale.pipeline.settings import Cable, ClusterSettings, Settings, located, validate

if TYPE_CHECKING:
    import pandas as pd

    from cablescale.catalog.catalog import Catalog
    from cablescale.simulation.scenario import Scenario


def run_demo(out: str, settings: ClusterSettings, quiet: bool) -> "Catalog":
    store = located(f"{out}/cable.zarr")
    with Cluster(settings, [store]) as cluster, show_progress(not quiet) as progress:
        from cablescale.simulation.story import ais_csv, route_csv, story_scenario

        scenario = story_scenario()
        route = _written(f"{out}/route.csv", route_csv(scenario))
        ais = _written(f"{out}/ais.csv", ais_csv(scenario))
        truth = simulate_into(scenario, store, progress)
        from cablescale.pipeline.stages.fleet import run_cables

        physics = {"rho": scenario.waves.density, "tension": scenario.waves.tension}
        cable = Cable.of(store, validate(Settings, {"route": route, "ais": ais, **physics}), "demo")
        catalog = run_cables([cable], out, cluster, progress)
    if not quiet:
        from cablescale.cli.printing import print_beside_truth, print_outputs

        print_beside_truth(catalog, truth, scenario)
        print_outputs(out)
        shown = redact(out).rstrip("/")
        print(f"Inputs:  {shown}/cable.zarr, route.csv and ais.csv. Scan your own in the same way:")
        print(f"  cablescale scan {shown}/cable.zarr --route {shown}/route.csv --ais {shown}/ais.csv --out found")
    return catalog


def _written(path: str, text: str) -> str:
    """A file that a user has edited or put there is not replaced."""
    from cablescale.catalog.stored.files import read_bytes, write_bytes

    if read_bytes(path) not in (None, text.encode()):
        raise CablescaleError(f"{redact(path)} is not as the demo writes it. Move it away, or choose another --out.")
    write_bytes(path, text.encode())
    return path


def simulate_into(scenario: "Scenario", store: str, progress: Progress) -> "pd.DataFrame":
    progress.update("simulation", "writing", 0)
    from cablescale.simulation.store import simulate as write_simulation

    truth = write_simulation(scenario, store, lambda done: progress.update("simulation", "writing", done))
    progress.finish("simulation")
    return truth
