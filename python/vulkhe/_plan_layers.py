"""A plan's layers, and the picture of their levels and time that notebooks show."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass

# More layers than this are drawn in runs.
MOST_ROWS = 80
# In pixels.
ROW, NAMES, PANEL, GAP, FIGURES = 16, 300, 200, 20, 120
NAME_LETTERS = 46
WORK, BOOTSTRAP = "#4477aa", "#ee7733"


@dataclass(frozen=True)
class LayerPlan:
    """Steps in a row that serve one of the model's operations, with the levels left and a pack's time."""

    name: str
    highest_level: int
    last_level: int
    bootstraps: int
    seconds: float
    bootstrap_seconds: float


def _merged(layers: Sequence[LayerPlan]) -> LayerPlan:
    return LayerPlan(
        layers[0].name + (f", and {len(layers) - 1} more" if len(layers) > 1 else ""),
        max(own.highest_level for own in layers),
        min(own.last_level for own in layers),
        sum(own.bootstraps for own in layers),
        sum(own.seconds for own in layers),
        sum(own.bootstrap_seconds for own in layers),
    )


def _text(x: float, row: int, text: str) -> str:
    return f'<text x="{x:.0f}" y="{ROW * row + 12}" fill="currentColor">{html.escape(text)}</text>'


def _bar(x: float, row: int, width: float, colour: str) -> str:
    return f'<rect x="{x:.1f}" y="{ROW * row + 2}" width="{width:.1f}" height="{ROW - 4}" fill="{colour}"/>'


def _shortened(name: str) -> str:
    half = NAME_LETTERS // 2
    return name if len(name) <= NAME_LETTERS else f"{name[: half - 1]}…{name[-half:]}"


def drawing(layers: Sequence[LayerPlan]) -> str:
    """SVG with a row for each layer: the levels that it goes through, and its share of the time."""
    if not layers:
        return ""
    each = -(-len(layers) // MOST_ROWS)
    rows = [_merged(layers[first : first + each]) for first in range(0, len(layers), each)]
    top, longest = max(row.highest_level for row in rows), max(row.seconds for row in rows) or 1.0
    level, second, times = PANEL / (top + 1), PANEL / longest, NAMES + PANEL + GAP
    parts = [
        _text(0, 0, "Layer"),
        _text(NAMES, 0, f"Levels left, from 0 to {top}"),
        _text(times, 0, "Estimated time, with bootstraps in orange"),
    ]
    for number, row in enumerate(rows, 1):
        detail = f"{row.name}: levels {row.highest_level} to {row.last_level}, bootstraps: {row.bootstraps}"
        colour = BOOTSTRAP if row.bootstraps else WORK
        parts += [
            f"<g><title>{html.escape(detail)}</title>",
            _text(0, number, _shortened(row.name)),
            _bar(
                NAMES + level * row.last_level,
                number,
                level * (row.highest_level - row.last_level + 1),
                colour,
            ),
            _bar(times, number, second * row.seconds, WORK),
            _bar(times, number, second * row.bootstrap_seconds, BOOTSTRAP),
            _text(times + second * row.seconds + 4, number, f"{row.seconds:.2g} s"),
            "</g>",
        ]
    size = f'width="{times + PANEL + FIGURES}" height="{ROW * (len(rows) + 1)}"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-size="11">{"".join(parts)}</svg>'
