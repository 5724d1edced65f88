"""Matplotlib figures of a range of time and distance, and of one event."""

import io
import math
import textwrap
from collections.abc import Callable
from pathlib import Path, PurePosixPath

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from cablescale.catalog.display import KIND_COLOURS, OTHER_COLOUR, TRACK_KINDS
from cablescale.catalog.plots.drawing import Drawing
from cablescale.catalog.plots.images import COLOUR_BAR, show_picture
from cablescale.catalog.stored.files import shown, write_bytes
from cablescale.errors import CablescaleError
from cablescale.pictures.picture import Box, Picture

NewFigure = Callable[..., Figure]

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
_DPI = 130
_NOTE_STYLE: dict = {"fontsize": "x-small", "color": "0.35", "parse_math": False}
_MOST_OUTLINES = 150  # of the strongest events. More would hide the activity
_NOTE_CHARACTERS_PER_INCH = 14


def plot_range(
    events: pd.DataFrame,
    coverage: pd.DataFrame,
    box: Box | None,
    title: str,
    drawing: Drawing,
    ax: Axes | None,
    new_figure: NewFigure,
) -> Axes:
    """A dot at each event's peak, growing with the logarithm of the score, and its extent, over any activity."""
    ax = ax or new_figure(figsize=(11, 5.5), layout="constrained").subplots()
    if drawing.activity:
        show_picture(ax, drawing.activity)
    if len(coverage):
        hatched: dict = {"facecolor": "#cfd4da80", "edgecolor": "0.6", "hatch": "///", "linewidth": 0}
        ax.add_collection(PolyCollection(list(_boxes(coverage)), label="not examined", **hatched))
    is_prominent = events["score"].rank(ascending=False, method="first", na_option="bottom") <= _MOST_OUTLINES
    for kind, group in events.groupby("kind"):
        colour = KIND_COLOURS.get(kind, OTHER_COLOUR)
        prominent = is_prominent[group.index].to_numpy()
        boxes = _boxes(group[prominent])
        if kind in TRACK_KINDS:
            is_falling = (group["speed_mps"][prominent] < 0).to_numpy()
            tracks = np.where(is_falling[:, None, None], boxes[:, [3, 1]], boxes[:, [0, 2]])
            ax.add_collection(LineCollection(list(tracks), color=colour, linewidth=0.8))
        else:
            ax.add_collection(PolyCollection(list(boxes), edgecolor=colour, facecolor="none", linewidth=0.8))
        size = np.where(prominent, 10 * np.log10(group["score"].fillna(10).clip(10, 1e6)), 2)
        ring: dict = {"facecolors": "none", "edgecolors": colour}  # a dot would cover a small event
        ax.scatter(_days(group["peak_time"]), group["peak_m"] / 1000, 2 * size, label=kind, zorder=3, **ring)
    ax.autoscale_view()
    if box:
        ax.set_xlim(mdates.date2num(np.array(box[:2], "datetime64[ns]")))
        ax.set_ylim(box.start_m / 1000, max(box.end_m, box.start_m + 1) / 1000)
    if len(events) or len(coverage):
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=7, frameon=False, fontsize="small")
    _label(ax, f"{title}. {drawing.activity.title}" if drawing.activity else title)
    _add_notes(ax, drawing)
    return ax


def plot_event(
    event: pd.Series, wavefronts: pd.DataFrame, drawing: Drawing, ax: Axes | None, new_figure: NewFigure
) -> Axes:
    """Returns the axes of the whole event, which is all that is drawn in a given `ax`."""
    whole, waves, spectrogram = drawing.samples or (None, None, None)
    first, *others = (each for each in (drawing.activity, whole, waves, spectrogram) if each)
    if ax:
        _show_panel(ax, first, event)
        ax.set_title(f"{_headline(event)}\n{first.title}", parse_math=False)
        _add_notes(ax, drawing)
    else:
        count = 1 + len(others) + (1 if len(wavefronts) else 0)
        figure = new_figure(figsize=(12, 8) if count > 2 else (12, 4.5), layout="constrained")
        figure.suptitle(_headline(event), parse_math=False)
        layout = {1: "A", 2: "AB", 3: "AB;AC", 4: "AB;CD"}[count]
        ax, *axes = (each for _, each in sorted(figure.subplot_mosaic(layout).items()))
        _show_panel(ax, first, event)
        for panel, picture in zip(axes, others, strict=False):
            _show_panel(panel, picture, None if picture is waves else event)
        if len(wavefronts):
            _show_range(axes[-1], wavefronts, event)
            axes[-1].set_xlim(ax.get_xlim())
        if drawing.notes:
            figure.supxlabel(_wrapped(drawing.notes, figure.get_figwidth()), **_NOTE_STYLE)
    return ax


def pyplot_figure(**options: object) -> Figure:
    """One that a notebook shows."""
    import matplotlib.pyplot as plt

    return plt.figure(**options)  # type: ignore[arg-type]


def image_format(path: str | Path) -> str:
    extension = PurePosixPath(str(path)).suffix.lower().removeprefix(".")
    if extension not in _FORMATS:
        raise CablescaleError(f"Cannot tell a format from the name {shown(path)}. End it in .png, .pdf, .svg or .jpg.")
    return extension


def save(ax: Axes, path: str | Path) -> None:
    """The figure that holds these axes, to a path or URL."""
    assert isinstance(ax.figure, Figure)
    buffer = io.BytesIO()
    ax.figure.savefig(buffer, format=image_format(path), dpi=_DPI)
    write_bytes(path, buffer.getvalue())


def _headline(event: pd.Series) -> str:
    parts = [f"{event['cable']}: {event['kind']} at {event['peak_m']:,.0f} m", f"score {event['score']:,.0f}"]
    if pd.notna(event["range_m"]):
        parts.append(f"within {event['range_m']:,.0f} m")
    if event["unidentified"]:
        parts.append("unidentified")
    elif event["vessel_name"] or pd.notna(event["vessel_mmsi"]):
        parts.append(event["vessel_name"] or f"MMSI {event['vessel_mmsi']:09d}")
    return ", ".join(parts)


def _show_panel(ax: Axes, picture: Picture, event: pd.Series | None) -> None:
    """With the extent of the `event` outlined."""
    show_picture(ax, picture)
    _label(ax, picture.title)
    if picture.is_spectrogram:
        ax.set_ylabel("frequency (Hz)")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda hertz, _: f"{hertz:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
    if event is not None:
        corner, _, opposite, _ = _boxes(pd.DataFrame([event]))[0]
        if picture.is_spectrogram:
            corner[1] = np.fmax(event["low_hz"], picture.bottom)
            opposite[1] = np.fmin(event["high_hz"], picture.top)
        ax.add_artist(Rectangle(corner, *(opposite - corner), fill=False, color="black", linestyle="--", linewidth=0.8))


def _show_range(ax: Axes, wavefronts: pd.DataFrame, event: pd.Series) -> None:
    colours: dict = {"c": wavefronts["coherence"].fillna(1), "cmap": "Blues", "vmin": -0.3, "vmax": 1}
    fits = ax.scatter(_days(wavefronts["time"]), wavefronts["range_m"], 16, **colours)
    ax.figure.colorbar(fits, ax=ax, label="coherence of the fit", **COLOUR_BAR).ax.set_ylim(0, 1)
    if pd.notna(event["range_m"]):
        closest = (_days(pd.Series([event["peak_time"]])), [event["range_m"]])
        ax.scatter(*closest, 120, facecolors="none", edgecolors="#bd2f52", clip_on=False)
    _label(ax, "Range from the fibre")
    ax.set_ylabel("range (m)")
    ax.set_ylim(0, 1.1 * max(wavefronts["range_m"].max(), 10))
    ax.grid(color="0.92")
    ax.set_axisbelow(True)


def _add_notes(ax: Axes, drawing: Drawing) -> None:
    if drawing.notes:
        text = _wrapped(drawing.notes, ax.bbox.width / ax.figure.dpi)
        place: dict = {"xycoords": "axes fraction", "xytext": (0, -62), "textcoords": "offset points", "va": "top"}
        ax.annotate(text, (0, 0), **place, **_NOTE_STYLE)


def _wrapped(notes: list[str], inches: float) -> str:
    return "\n".join(textwrap.fill(note, math.ceil(_NOTE_CHARACTERS_PER_INCH * inches)) for note in notes)


def _days(times: pd.Series) -> np.ndarray:
    return mdates.date2num(times.to_numpy(dtype="datetime64[ns]"))


def _boxes(table: pd.DataFrame) -> np.ndarray:
    """(row, corner, [day, km]), anticlockwise from the start of both ranges."""
    start = _days(table["start_time"])
    end = _days(table["end_time"])
    low = table["start_m"].to_numpy() / 1000
    high = table["end_m"].to_numpy() / 1000
    return np.array([[start, low], [end, low], [end, high], [start, high]]).transpose(2, 0, 1)


def _label(ax: Axes, title: str) -> None:
    locator = mdates.AutoDateLocator(tz="UTC", minticks=3, maxticks=10)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, tz="UTC"))
    ax.set(xlabel="time (UTC)", ylabel="distance (km)")
    ax.set_title(title, parse_math=False)
