"""The commands and their options. Options that are settings come from the settings' models, so they cannot differ."""

import argparse
import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any

from cablescale.version import __version__

COMMANDS = {
    "demo": "Simulate a cable, scan it, and show the events beside the truth.",
    "scan": "Scan one cable's archive into a catalog of events.",
    "run": "Scan the cables of a pipeline file into one catalog.",
    "calibrate": "Fit the detector to a cable and save the result for `scan --calibration`.",
    "inspect": "Show what an archive holds, what it lacks, and what a scan would cost.",
    "ingest": "Copy many files into one Zarr archive, or append new files to it.",
    "simulate": "Write a simulated cable to Zarr, with its truth table.",
    "export": "Write a catalog as .csv, .parquet, .geojson or .xml (QuakeML).",
    "plot": "Draw one event, or the activity over any range of time and distance.",
}
_EPILOG = "Exit status: 0 done, 1 failed, 2 wrong usage, 3 written but incomplete, 130 interrupted."
_SOURCE_HELP = "A Zarr store, a NetCDF, HDF5, NumPy, MATLAB, seismic or vendor file, or a folder or glob of them."
_RUN_FOLDER_HELP = "Folder or s3:// URL for the catalog and report. A run resumes from what is there."
_METAVARS: dict[str, str | tuple[str, str]] = {
    **dict.fromkeys(("nominal", "time_range", "distance_range"), ("FROM", "TO")),
    **dict.fromkeys(("spacing", "gauge_length", "distance_origin", "segment_length"), "METRES"),
    **dict.fromkeys(("calibration", "route"), "FILE"),
    **dict.fromkeys(("false_alarms", "workers"), "N"),
    "band": ("LOW", "HIGH"),
    "variable": "NAME",
    "time_axis": "{first,second}",
    "name_format": "PATTERN",
    "rate": "HZ",
    "start": "TIME",
    "test": "{auto,paper}",
    "scheduler": "ADDRESS",
    "memory": "GB",
}
_PHYSICS = ("rho", "tension", "anchored", "test", "damping", "q", "r", "window", "alpha", "scheme")
_NOT_IN_A_CALIBRATION = ("calibration", "false_alarms", "route", "ais", "zones", "activity")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="cablescale",
        description="Find what touched a fibre-optic cable, where and when, in archived DAS data.",
        epilog=f"`cablescale COMMAND --help` lists a command's options. {_EPILOG}",
    )
    parser.add_argument("--version", action="version", version=f"cablescale {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary, description=summary, epilog=_EPILOG, allow_abbrev=False)
    if not argv:
        parser.print_help()
        parser.exit(2)
    if argv[0] not in COMMANDS:
        if not argv[0].startswith("-"):
            parser.error(f"there is no command {argv[0]!r}.{_suggestion(argv[0], COMMANDS)}")
        parser.parse_args(argv[:1])
        parser.error("name a command first")
    command = commands.choices[argv[0]]
    command.set_defaults(command=argv[0])
    _add_arguments(command, argv[0])  # of this command alone: the settings take a while to import
    for word in argv[1:]:
        options = command._option_string_actions
        if re.match(r"--\w", word) and (option := word.partition("=")[0]) not in options:
            command.error(f"there is no option {option}.{_suggestion(option, options)}")
    if argv[0] == "plot":  # its optional EVENT_ID may follow an option
        return command.parse_intermixed_args(argv[1:])
    return command.parse_args(argv[1:])


def _suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def flag(setting: str) -> str:
    return "--zone" if setting == "zones" else f"--{setting.replace('_', '-')}"


def _add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument
    usage = "SOURCE --out DIR"
    if command in ("scan", "calibrate", "inspect", "ingest"):
        add("source", nargs="+", metavar="SOURCE", help=_SOURCE_HELP)
    match command:
        case "demo":
            usage = "[--out DIR]"
            add("--out", default="cablescale-demo", metavar="DIR", help="Where to write (default: %(default)s).")
        case "scan":
            add("--out", required=True, metavar="DIR", help=_RUN_FOLDER_HELP)
            add("--name", help="The cable's name in the catalog (default: that of the source).")
        case "run":
            usage = "PIPELINE.toml --out DIR"
            add("pipeline", metavar="PIPELINE.toml", help="Shared settings, and a [[cable]] table for each cable.")
            add("--out", required=True, metavar="DIR", help=_RUN_FOLDER_HELP)
        case "calibrate":
            usage = "SOURCE --out FILE"
            add("--out", required=True, metavar="FILE", help="The calibration file to write.")
        case "inspect":
            usage = "SOURCE"
            add("--json", action="store_true", help="Print JSON.")
        case "ingest":
            usage = "SOURCE... --out STORE"
            add("--out", required=True, metavar="STORE", help="The Zarr store to write or append to.")
        case "simulate":
            usage = "[SCENARIO.toml] --out STORE"
            add(
                "scenario",
                nargs="?",
                metavar="SCENARIO.toml",
                help="What to simulate (default: a cable with four events).",
            )
            add("--out", required=True, metavar="STORE", help="The Zarr store to write.")
        case "export":
            usage = "DIR --to FILE"
            add("folder", metavar="DIR", help="The output folder of a scan or run.")
            add("--to", required=True, metavar="FILE", help="The file to write; its extension sets the format.")
        case "plot":
            usage = "DIR [EVENT_ID] --to FILE"
            _add_plot_arguments(parser)
    parser.usage = f"cablescale {command} {usage} [options]"
    if command not in ("inspect", "export"):
        add("--quiet", action="store_true", help="Print only errors.")
    if command not in ("simulate", "export", "plot"):
        _add_settings(parser, command)


def _add_plot_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    ends = ("FROM", "TO")
    add("folder", metavar="DIR", help="The output folder of a scan or run.")
    add("event", nargs="?", metavar="EVENT_ID", help="The event to draw (default: all, over the activity map).")
    add("--to", required=True, metavar="FILE", help="The picture to write: .png, .pdf, .svg or .jpg.")
    add("--time-range", nargs=2, metavar=ends, help="Draw only FROM TO: seconds from the scan's start, or ISO times.")
    add("--distance-range", nargs=2, type=float, metavar=ends, help="Draw only FROM TO metres along the fibre.")
    add("--cable", metavar="NAME", help="The cable to draw, in a run of several.")
    add("--band", nargs=2, type=float, metavar=("LOW", "HIGH"), help="In Hz (default: the event's, or all but swell).")
    add("--archive", metavar="SOURCE", help="Where the event's samples are, if they have moved.")


def _add_settings(parser: argparse.ArgumentParser, command: str) -> None:
    from cablescale.archive.options import ReadOptions
    from cablescale.pipeline.settings import ClusterSettings, Settings

    groups: dict[str, Iterable[str]] = {}
    if command in ("scan", "calibrate", "inspect"):
        elsewhere = (*ReadOptions.model_fields, *_PHYSICS, *(_NOT_IN_A_CALIBRATION if command == "calibrate" else ()))
        groups["detection"] = [name for name in Settings.model_fields if name not in elsewhere]
        groups["the cable's physics, where it is known"] = _PHYSICS
    if command not in ("demo", "run"):
        groups["reading: what the archive lacks or has wrong, and the part to read"] = ReadOptions.model_fields
    groups["cluster"] = ["workers", "memory"] if command == "inspect" else ClusterSettings.model_fields
    if command in ("demo", "ingest"):
        groups["cluster"] = ["workers", "scheduler"]
    fields = Settings.model_fields | ClusterSettings.model_fields
    for title, names in groups.items():
        group = parser.add_argument_group(title)
        for name in names:
            group.add_argument(
                flag(name), dest=name, default=argparse.SUPPRESS, help=fields[name].description, **_shape(name)
            )


def _shape(setting: str) -> dict[str, Any]:
    """Values stay text: the models convert and check them."""
    if setting == "anchored":
        return {"action": "store_true"}
    if setting == "activity":
        return {"action": argparse.BooleanOptionalAction}
    if setting == "ais":
        return {"action": "extend", "nargs": "+", "metavar": "FILE"}
    if setting == "zones":
        return {"action": "append", "nargs": "+", "metavar": ("NAME FROM TO", "mute|N")}
    metavar = _METAVARS.get(setting, setting.upper())
    return {"metavar": metavar, "nargs": 2 if isinstance(metavar, tuple) else None}
