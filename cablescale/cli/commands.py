"""One function for each command. It returns the problems that left its output incomplete."""

import json
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from cablescale.cli.parser import flag
from cablescale.core.plurals import counted
from cablescale.errors import CablescaleError
from cablescale.pipeline import api
from cablescale.pipeline.executor.cluster import Cluster, local_task_bytes, local_workers
from cablescale.pipeline.progress import show_progress
from cablescale.pipeline.settings import Cable, ClusterSettings, Model, Settings, located, validate

if TYPE_CHECKING:
    from cablescale.catalog.catalog import Catalog


def demo(arguments: Namespace) -> list[str]:
    from cablescale.cli.demo import run_demo

    return api.problems_of(run_demo(arguments.out, _settings(ClusterSettings, arguments), arguments.quiet))


def scan(arguments: Namespace) -> list[str]:
    cluster = _settings(ClusterSettings, arguments)
    return _finish(api.scan_cables([_cable(arguments)], arguments.out, cluster, not arguments.quiet), arguments)


def run(arguments: Namespace) -> list[str]:
    cluster = _settings(ClusterSettings, arguments)
    return _finish(api.run_pipeline(arguments.pipeline, arguments.out, cluster, not arguments.quiet), arguments)


def calibrate(arguments: Namespace) -> list[str]:
    cluster = _settings(ClusterSettings, arguments)
    calibrations, notes, problems = api.calibrate_cable(_cable(arguments), arguments.out, cluster, not arguments.quiet)
    if not arguments.quiet:
        from cablescale.cli.printing import print_calibrations

        print_calibrations(calibrations, notes, arguments.out)
    return problems


def inspect(arguments: Namespace) -> list[str]:
    from cablescale.archive.opening import open_archive
    from cablescale.archive.summary import describe
    from cablescale.pipeline.planning.costs import estimate

    cable = _cable(arguments)
    cluster = _settings(ClusterSettings, arguments)
    with Cluster(cluster, [cable.source], detector=False) as workers:
        archive = open_archive(cable.source, cable.settings.read_options(), workers.map_many)
    facts = describe(archive) | {"scan": estimate(cable, archive, local_workers(cluster), local_task_bytes(cluster))}
    if arguments.json:
        print(json.dumps(facts, indent=2))
    else:
        from cablescale.cli.inspection import print_inspection

        print_inspection(facts)
    return []


def ingest(arguments: Namespace) -> list[str]:
    cable = _cable(arguments)
    with Cluster(_settings(ClusterSettings, arguments), [cable.source], detector=False) as cluster:
        from cablescale.archive.ingest.copying import ingest as ingest_files
        from cablescale.cli.printing import print_ingested

        with show_progress(not arguments.quiet) as progress:
            progress.update(cable.name, "opening")
            result = ingest_files(
                cable.source,
                located(arguments.out),
                cable.settings.read_options(),
                map_tasks=cluster.map_many,
                progress=lambda done, total: progress.update(cable.name, "copying", done / max(total, 1)),
            )
            progress.finish(cable.name)
    if not arguments.quiet:
        print_ingested(result, arguments.out)
    return result.unreadable


def simulate(arguments: Namespace) -> list[str]:
    from cablescale.cli.demo import simulate_into
    from cablescale.cli.printing import print_simulated
    from cablescale.simulation.scenario import default_scenario, read_scenario

    scenario = read_scenario(arguments.scenario) if arguments.scenario else default_scenario()
    with show_progress(not arguments.quiet) as progress:
        truth = simulate_into(scenario, located(arguments.out), progress)
    if not arguments.quiet:
        print_simulated(truth, scenario, arguments.out)
    return []


def export(arguments: Namespace) -> list[str]:
    from cablescale.catalog.catalog import open_catalog
    from cablescale.core.files.redaction import redact

    catalog = open_catalog(arguments.folder)
    catalog.export(arguments.to)
    print(f"Wrote {counted(len(catalog), 'event')} to {redact(arguments.to)}")
    return []


def plot(arguments: Namespace) -> list[str]:
    from matplotlib.figure import Figure

    from cablescale.catalog.catalog import open_catalog
    from cablescale.catalog.plots.plotting import image_format, save
    from cablescale.core.files.redaction import redact

    image_format(arguments.to)  # before the work
    catalog = open_catalog(arguments.folder, archive=arguments.archive)
    time = tuple(map(_seconds_or_text, arguments.time_range)) if arguments.time_range else None
    choices = {"time": time, "distance": arguments.distance_range, "cable": arguments.cable, "band": arguments.band}
    ax, notes = catalog._plot(arguments.event, None, Figure, **choices)
    save(ax, arguments.to)
    if not arguments.quiet:
        print(*(f"Note: {note}" for note in notes), f"Wrote {redact(arguments.to)}", sep="\n")
    return []


def _seconds_or_text(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word


def _finish(catalog: "Catalog", arguments: Namespace) -> list[str]:
    if not arguments.quiet:
        from cablescale.cli.printing import print_catalog, print_outputs

        print_catalog(catalog)
        print_outputs(arguments.out)
    return api.problems_of(catalog)


def _cable(arguments: Namespace) -> Cable:
    return Cable.of(arguments.source, _settings(Settings, arguments), getattr(arguments, "name", None))


def _settings(model: type[Model], arguments: Namespace) -> Model:
    values = {name: value for name, value in vars(arguments).items() if name in model.model_fields}
    if "zones" in values:
        values["zones"] = [_zone(words) for words in values["zones"]]
    return validate(model, values, flag)


def _zone(words: list[str]) -> dict[str, Any]:
    if len(words) not in (3, 4):
        raise CablescaleError("--zone takes NAME FROM TO, and then `mute` or a false-alarm budget if you wish.")
    zone: dict[str, Any] = dict(zip(("name", "start_m", "end_m", "false_alarms"), words, strict=False))
    if words[3:] == ["mute"]:
        zone |= {"mute": True, "false_alarms": None}
    return zone
