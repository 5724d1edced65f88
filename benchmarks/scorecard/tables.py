"""Scores as Markdown."""

import pandas as pd

from .scoring import Score


def markdown(title: str, lines: list[dict]) -> str:
    """The first line's keys are the heads."""
    heads = list(lines[0])
    cells = [heads, ["---"] * len(heads), *([str(line.get(head, "")) for head in heads] for line in lines)]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in cells)


def scene_lines(scores: dict[str, list[Score]], by_source: bool = True) -> list[dict]:
    """A line for each detector, and under it one for each source if there are several."""
    lines = []
    for detector, each in scores.items():
        events = pd.concat([score.events for score in each])
        lines.append({"detector": detector} | _summary(events, sum(score.false_rows for score in each)))
        if by_source and events["source"].nunique() > 1:
            lines += [{"detector": f"- {source}"} | _summary(part, "") for source, part in events.groupby("source")]
    return lines


def _summary(events: pd.DataFrame, false_rows: int | str) -> dict:
    found = events[events["found"]]
    return {
        "found": f"{len(found)}/{len(events)}",
        "rows per event": f"{events['rows'].sum() / len(found):.2f}" if len(found) else "-",
        "false rows": false_rows,
        "right kind": f"{found['right_kind'].sum()}/{len(found)}",
        "place error, m": _median(found["place_error_m"], ".0f"),
        "speed error, m/s": _median(found["speed_error_mps"], ".1f"),
        "duration covered": _median(found["covered"], ".0%"),
    }


def _median(values: pd.Series, style: str) -> str:
    known = values.dropna()
    return number(known.median(), style) if len(known) else "-"


def number(value: float, style: str) -> str:
    return "-" if pd.isna(value) else format(value, style)
