"""Profiles as stacked bars: a row for each item, and a column for each class."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from latentzoo.analysis.plots import style
from latentzoo.data.responses import Responses

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PITCH = 1.08  # from one class's column to the next
_HEIGHT = 0.76


def draw_bars(
    ax: "Axes | None",
    responses: Responses,
    lines: pd.DataFrame,
    groups: list[str],
    centres: np.ndarray,
    draws: np.ndarray | None,
    tail: float,
) -> "Axes":
    """Draw each class's profile as stacked bars. The last axis of the (group, line) `centres` and
    the (draw, group, line) `draws` runs over `lines`, which name their `item`. Intervals are those
    of the boundaries between levels."""
    from matplotlib.patches import Patch

    items, places = responses.items, lines["item"].unique()
    shown = [items[place] for place in places]
    scales = Counter((item.levels, item.kind == "nominal") for item in shown if item.categorical)
    common = next((scale for scale, count in scales.most_common(1) if count > 1), None)
    ranges = lines.groupby("item")["label"].first()
    names = [
        responses._caption(item.name) if item.categorical else ranges[place]
        for place, item in zip(places, shown, strict=True)
    ]
    keys = [
        "" if (item.levels, item.kind == "nominal") == common else " | ".join(map(str, item.levels))
        for item in shown
    ]
    column = float(np.clip(9 / len(groups), 1.2, 2.6))
    width = 0.6 + column * len(groups) + style.label_width(names) + style.label_width(keys, 40)
    ax = style.axes(ax, (max(width, 5), 1.5 + len(shown) * (0.3 if len(shown) <= 30 else 0.19)))
    origins = _PITCH * np.arange(len(groups))

    for row, (place, item) in enumerate(zip(places, shown, strict=True)):
        of_item = (lines["item"] == place).to_numpy()
        values = centres[:, of_item]
        if draws is not None:
            n_marks = max(len(item.levels) - 1, not item.categorical)
            marks = draws[..., of_item].cumsum(-1)[..., :n_marks]
            ends = origins[:, None] + np.quantile(marks, [tail, 1 - tail], axis=0)
            heights = row + 0.14 * (np.arange(marks.shape[-1]) % 3 - 1) * (marks.shape[-1] > 1)
            low, high = ends.reshape(2, -1)
            ax.hlines(np.tile(heights, len(groups)), low, high, "0.1", lw=0.9, zorder=3)
        if not item.categorical:
            ax.barh(row, 1, _HEIGHT, origins, color="0.94")
            ax.plot(origins + values[:, 0], [row] * len(groups), "o", color="0.1", ms=4)
            continue
        lefts, inks = origins[:, None] + values.cumsum(1) - values, style.level_colours(item)
        fills = inks * len(groups)
        ax.barh(row, values.ravel(), _HEIGHT, lefts.ravel(), color=fills, ec="white", lw=0.4)
        if not keys[row] or len(shown) > 30:
            continue
        for (group, level), share in np.ndenumerate(values):
            if len(text := style.short(item.levels[level], 14)) + 5 < 16 * column * share:
                middle = lefts[group, level] + share / 2
                ax.text(middle, row, text, size=7, ha="center", va="center")

    style.list_rows(ax, names, len(names))
    ax.set_xticks((origins[:, None] + [0, 0.5, 1]).ravel(), ["0", ".5", "1"] * len(groups), size=8)
    ax.set(xlim=(-0.02, origins[-1] + 1.02), frame_on=False)
    ax.tick_params(axis="y", length=0)
    top, right = ax.secondary_xaxis("top"), ax.secondary_yaxis("right")
    top.set_xticks(origins + 0.5, groups, size=10 if column > 1.5 else 8)
    right.set_yticks(range(len(keys)), [*map(style.short, keys)], size=7.5, color="0.35")
    for side in (top, right):
        side.tick_params(length=0)
        side.spines[:].set_visible(False)
    if common is not None:
        item = next(
            shown_item
            for shown_item, key in zip(shown, keys, strict=True)
            if shown_item.levels and not key
        )
        pairs = zip(style.level_colours(item), item.levels, strict=True)
        patches = [Patch(color=ink, label=style.short(level, 24)) for ink, level in pairs]
        style.legend_below(ax, patches)
    return ax
