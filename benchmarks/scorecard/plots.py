"""Each detector's catalog and the truth, over the record's waterfall."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from .cases import Case
from .waterfall import frame_samples

COLUMNS = 1800  # about one for each pixel
COLOURS = {
    "vibration": "tab:orange",
    "moving": "red",
    "passing": "deeppink",
    "cable-wide": "tab:blue",
    "sustained": "darkviolet",
    "instrument": "saddlebrown",
}
TRUTH_COLOUR = "limegreen"


def draw(case: Case, catalogs: dict[str, pd.DataFrame], folder: Path) -> None:
    """A panel for each catalog. A load has no energy in the bands, so it gets a panel of mean strain as well."""
    has_load = bool((case.truth["source"] == "load").any())
    panels = len(catalogs) + has_load
    figure = Figure(figsize=(18, 0.6 + 3.6 * panels), layout="constrained")
    axes = figure.subplots(panels, sharex=True, sharey=True, squeeze=False)[:, 0]

    column_s = case.time_s[-1] / COLUMNS
    excess_db = case.waterfall.excess_db(2 * column_s).max(axis=0)
    top_db = np.clip(np.quantile(excess_db, 0.999), 12, 30)
    for panel, (detector, rows) in zip(axes, catalogs.items(), strict=False):
        _show(panel, case, excess_db, "dB over quiet, in the loudest band", cmap="Greys", vmin=0, vmax=top_db)
        _outline_truth(panel, case.truth)
        _outline_rows(panel, rows)
        panel.set_title(f"{case.name}, {detector}: {len(rows)} rows", loc="left")
    if has_load:
        mean = _frame_means(case)
        limit = np.quantile(np.abs(mean), 0.9995)
        _show(axes[-1], case, mean, "mean, less its median over time", cmap="RdBu_r", vmin=-limit, vmax=limit)
        _outline_truth(axes[-1], case.truth)

    axes[-1].set_xlabel("seconds")
    keys = [Line2D([], [], color=colour, label=kind) for kind, colour in COLOURS.items()]
    keys.append(Line2D([], [], color=TRUTH_COLOUR, alpha=0.6, linewidth=3, label="truth"))
    figure.legend(handles=keys, loc="outside upper right", ncols=len(keys), frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{case.name.replace(' ', '-')}.png", dpi=100)


def _frame_means(case: Case) -> np.ndarray:
    frames = len(case.waterfall.time_s)
    size = frame_samples(case.rate_hz)
    mean = case.data.to_numpy()[: frames * size].reshape(frames, size, -1).mean(axis=1)
    return mean - np.median(mean, axis=0)


def _show(panel: Axes, case: Case, image: np.ndarray, label: str, **style: object) -> None:
    """Average (n_frames, n_channels) into even columns, which stay empty in a gap."""
    count = min(COLUMNS, len(image) // 2) if len(image) > COLUMNS else len(image)
    end_s = case.waterfall.time_s[-1] + case.waterfall.time_s[1]
    column = ((case.waterfall.time_s + case.waterfall.time_s[1] / 2) / end_s * count).astype(int)
    columns = pd.DataFrame(image).groupby(column).mean().reindex(range(count)).to_numpy()
    extent = (0, end_s, case.distance_m[0], case.distance_m[-1])
    shown = panel.imshow(columns.T, origin="lower", aspect="auto", extent=extent, **style)
    panel.figure.colorbar(shown, ax=panel, label=label, pad=0.005)
    margin_s = 0.005 * end_s  # so that a box as large as the record shows
    margin_m = 0.03 * np.ptp(case.distance_m)
    panel.set(xlim=(-margin_s, end_s + margin_s), ylim=(extent[2] - margin_m, extent[3] + margin_m), ylabel="metres")


def _outline_truth(panel: Axes, truth: pd.DataFrame) -> None:
    style = {"color": TRUTH_COLOUR, "alpha": 0.6, "linewidth": 3}
    for event in truth.itertuples():
        if event.source == "vehicle":
            places_m = [event.start_m, event.end_m] if event.speed_mps > 0 else [event.end_m, event.start_m]
            panel.plot([event.start_s, event.end_s], places_m, **style)
        else:
            _box(panel, event, **style)
            panel.plot(event.peak_s, event.peak_m, "x" if event.kind == "instrument" else "+", color=TRUTH_COLOUR)


def _outline_rows(panel: Axes, rows: pd.DataFrame) -> None:
    for row in rows.itertuples():
        colour = COLOURS.get(row.kind, "black")
        panel.plot(row.peak_s, row.peak_m, ".", color=colour)
        if row.kind == "moving":
            # At the row's own speed through the middle of its box, so that a wrong speed shows.
            times_s = np.array([row.start_s, row.end_s])
            places_m = (row.start_m + row.end_m) / 2 + row.speed_mps * (times_s - times_s.mean())
            panel.plot(times_s, places_m, color=colour, linewidth=1.2)
        _box(panel, row, color=colour, linewidth=0.3 if row.kind == "moving" else 1.0)


def _box(panel: Axes, row: tuple, **style: object) -> None:
    corner = (row.start_s, row.start_m)
    panel.add_patch(Rectangle(corner, row.end_s - row.start_s, row.end_m - row.start_m, fill=False, **style))
