"""The demo: simulate a cable, scan it, and show the events beside the truth."""

from typing import TYPE_CHECKING

from cablescale.pipeline.cluster import Cluster
from cablescale.pipeline.progress import Progress, show_progress
from cablescale.pipeline.settings import Cable, ClusterSettings, Settings, located

if TYPE_CHECKING:
    import pandas as pd

    from cablescale.catalog.catalog import Catalog
    from cablescale.simulation.scenario import Scenario


def run_demo(out: str, settings: ClusterSettings, quiet: bool) -> "Catalog":
    store = located(f"{out}/cable.zarr")
    with Cluster(settings, [store]) as cluster, show_progress(not quiet) as progress:
        from cablescale.simulation.scenario import demo_scenario

        scenario = demo_scenario()
        truth = simulate_into(scenario, store, progress)
        from cablescale.pipeline.running import run_cables

        cable = Cable("demo", store, Settings(rho=scenario.waves.density, tension=scenario.waves.tension))
        catalog = run_cables([cable], out, cluster, progress)
    if not quiet:
        from cablescale.cli.printing import print_beside_truth, print_outputs

        print_beside_truth(catalog, truth, scenario)
        print_outputs(out)
    return catalog


def simulate_into(scenario: "Scenario", store: str, progress: Progress) -> "pd.DataFrame":
    progress.update("simulation", "writing", 0)
    from cablescale.archive.simulated import simulate as write_simulation

    truth = write_simulation(scenario, store, lambda done: progress.update("simulation", "writing", done))
    progress.finish("simulation")
    return truth
