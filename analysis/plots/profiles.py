"""The profiles of the classes."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from latentzoo.analysis.plots import style
from latentzoo.analysis.readouts import averaging
from latentzoo.analysis.uncertainty.bootstrap import Bootstrap
from latentzoo.analysis.uncertainty.standard_errors import covariance_root, warn_if_shrunk
from latentzoo.backend.coding import Params
from latentzoo.data.messages import choice, share, warn
from latentzoo.inference.draws import unstack
from latentzoo.inference.results.curvature import Curvature
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.hierarchical import HierarchicalFit
from latentzoo.inference.results.lls import LLSFit
from latentzoo.inference.running.threads import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 200
_MOST_PARAMETERS = 1000  # the most for which intervals are drawn by default
_MOST_WORK = 5e7
_MOST_LINES = 300
_PITCH = 1.08  # from one class's column of bars to the next
_HEIGHT = 0.76  # of a bar


@in_float64
def plot_profiles(
    fit: Fit,
    *,
    items: Iterable[Hashable] | None = None,
    intervals: bool | Bootstrap | None = None,
    coverage: float = 0.95,
    kind: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """How each class, state or type answers.

    The mean of a measurement or a count is drawn on the range of its answers, named in its label.

    Args:
        fit: Any fit.
        items: The items to show. By default all, up to the 300 lines that differ most.
        intervals: Whether to draw them, from the draws or else the normal approximation; or a
            `Bootstrap` to take them from. By default they are drawn if that is quick.
        coverage: The level of the intervals.
        kind: "bars" stacks each item's levels, in a column for each class, with intervals for the
            boundaries between them. "points" has a line for each level, and one for a binary item.
            The default is "bars" if any item has more than two levels.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> lz.plot_profiles(fit)
    """
    tail = (1 - share("coverage", coverage)) / 2
    centres = _profiles(fit, unstack(fit._ensemble, _DRAWS)).mean(0)
    chosen = np.flatnonzero(fit.responses._chosen(items))
    names = group_labels(fit, averaging.differs_by_group(fit, True), _times(fit))
    if kind is None:
        kind = "bars" if any(len(fit.responses.items[k].levels) > 2 for k in chosen) else "points"
    stacked = choice("kind", kind, ["bars", "points"]) == "bars"
    lines = response_lines(fit, chosen, every_level=stacked)
    ranges = pd.Series(np.ptp(centres[:, lines.index], axis=0), lines.index) / lines["width"]
    keys = lines["item"] if stacked else lines.index.to_series()
    lines = lines[keys.isin(ranges.groupby(keys).max().nlargest(_MOST_LINES).index)]

    def scaled(values: np.ndarray) -> np.ndarray:
        return (values[..., lines.index] - lines["low"].to_numpy()) / lines["width"].to_numpy()

    draws, n_groups = interval_draws(fit, intervals), len(centres)
    each = scaled(_profiles(fit, draws)) if draws else None
    if each is None and coverage != 0.95:
        warn("coverage= has no effect, since no intervals are drawn. Pass intervals=True.")
    meanings = ["probability", "mean, within the range of the answers"]
    meaning = ", or ".join(meanings[at] for at in np.unique(lines["measured"] * 1))
    if stacked:
        ax = _draw_bars(ax, fit, lines, names, scaled(centres), each, tail)
        ax.set_xlabel(meaning)
        return ax
    ends = None if each is None else np.quantile(each, [tail, 1 - tail], axis=0)
    height = 1.4 + len(lines) * np.clip(0.12 + 0.035 * n_groups, 0.2, 0.36)
    ax = style.axes(ax, (6.5 + style.label_width(list(lines["label"])), height))
    for line in range(0, len(lines), 2):
        ax.axhspan(line - 0.5, line + 0.5, color="0.95", lw=0, zorder=0)
    for group, (name, values) in enumerate(zip(names, scaled(centres), strict=True)):
        places = np.arange(len(lines)) + 0.8 * ((group + 0.5) / n_groups - 0.5)
        n_states = fit._program.n_states
        ink, size = style.colour(group % n_states), 5.5 if n_groups < 6 else 4
        if ends is not None:
            ax.hlines(places, ends[0, group], ends[1, group], ink, lw=1, alpha=0.7)
        marker = style.marker(group // n_states if n_groups > n_states else group)
        ax.plot(values, places, marker, color=ink, ms=size, label=name)
    style.list_rows(ax, list(lines["label"]), _MOST_LINES)
    ax.set(xlim=(-0.03, 1.03), xlabel=meaning)
    ax.tick_params(axis="x", top=len(lines) > 30, labeltop=len(lines) > 30)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="0.88", lw=0.6)
    ax.set_axisbelow(True)
    style.legend(ax)
    return ax


def _draw_bars(
    ax: "Axes | None",
    fit: Fit,
    lines: pd.DataFrame,
    groups: list[str],
    centres: np.ndarray,
    draws: np.ndarray | None,
    tail: float,
) -> "Axes":
    """Draw stacked bars, with a row for each item and a column for each class. `centres` are
    (class, line) and `draws` are (draw, class, line). The intervals are those of the boundaries
    between levels."""
    from matplotlib.patches import Patch

    places, names = lines["item"].unique(), list(lines.groupby("item")["caption"].first())
    shown = [fit.responses.items[place] for place in places]
    # The commonest set of levels gets the legend. Other items list their levels beside their bars.
    scales = [(item.levels, item.kind == "nominal") for item in shown]
    counts = Counter((levels, nominal) for levels, nominal in scales if levels)
    common = next((scale for scale, count in counts.most_common(1) if count > 1), None)
    keys = ["" if scale == common else " | ".join(map(str, scale[0])) for scale in scales]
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
        for (group, level), size in np.ndenumerate(values):
            if len(text := style.short(item.levels[level], 14)) + 5 < 16 * column * size:
                middle = lefts[group, level] + size / 2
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
        pairs = zip(style.level_colours(shown[scales.index(common)]), common[0], strict=True)
        patches = [Patch(color=ink, label=style.short(level, 24)) for ink, level in pairs]
        style.legend_below(ax, patches)
    return ax


def _profiles(fit: Fit, draws: list[Params]) -> np.ndarray:
    """Return the (draw, class, response) probabilities, or a measured item's mean. Where they
    differ by group or wave, the classes are repeated for each."""
    if isinstance(fit, LLSFit):
        return np.array([fit._answer_probabilities(params["basis"]) for params in draws])
    if averaging.differs_by_group(fit, with_traits=True):
        return np.concatenate([_profiles(one, draws) for one in averaging.in_groups(fit)], axis=1)
    if isinstance(fit, HierarchicalFit):
        means = averaging.in_states(fit._program, draws)
        return means.reshape(len(means), -1, means.shape[-1]) if _times(fit) else means.mean(1)
    rule = averaging.prior_rule(fit, fine=len(draws) == 1)
    return np.array([averaging.average(fit._row_program, [params], rule) for params in draws])


def interval_draws(fit: Fit, intervals: bool | Bootstrap | None) -> list[Params]:
    """Return the parameters to take intervals from: bootstrap refits, posterior draws, or draws
    from the normal approximation. The list is empty if no intervals are to be drawn."""
    if isinstance(intervals, Bootstrap):
        return unstack(intervals._params, 5 * _DRAWS)
    if intervals is None:
        intervals = fit._draws is not None or _is_quick(fit)
    if not intervals:
        return []
    if fit._draws is not None:
        return unstack(fit._ensemble, 2 * _DRAWS)
    warn_if_shrunk(fit)
    curvature, rng = Curvature.of(fit), np.random.default_rng(0)
    axes = curvature.axes @ covariance_root(fit, curvature)
    moves = rng.standard_normal((_DRAWS, axes.shape[1])) @ axes.T
    return [
        curvature.objective.tuning.from_free(curvature.point + move) for move in [*moves, *-moves]
    ]


def _is_quick(fit: Fit) -> bool:
    """Return whether the information matrix would take only seconds to compute. It needs two passes
    over the rows for each parameter."""
    if fit.log_likelihood is None or fit.n_parameters > _MOST_PARAMETERS or not fit._has_rows:
        return False
    integrated = fit.n_types // 2 if isinstance(fit, LLSFit) else fit._program.n_traits
    rows = len(fit.responses._patterns.weights)
    return fit.n_parameters * rows * 20 ** min(integrated, 3) <= _MOST_WORK


def response_lines(fit: Fit, items: np.ndarray, every_level: bool = False) -> pd.DataFrame:
    """Tabulate the responses to draw, with each one's item, item caption, label and plotted range.
    A binary item has only its second level, unless `every_level` is set."""
    responses, rows = fit.responses, {}
    for place in items:
        item, first = responses.items[place], fit._coding.item_of.searchsorted(place)
        name = responses._caption(item.name)
        if not item.categorical:
            low, high = responses._extremes(place)
            label = f"{name} ({_rounded(low)} to {_rounded(high)})"
            rows[first] = place, label, label, low, (high - low) or 1, True
        for code in range(len(item.levels) == 2 and not every_level, len(item.levels)):
            rows[first + code] = place, name, f"{name}={item.levels[code]}", 0.0, 1.0, False
    if not rows:
        raise ValueError("items= names no item.")
    columns = ["item", "caption", "label", "low", "width", "measured"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _times(fit: Fit) -> list:
    """Return the waves if the states' answers differ by wave, or else an empty list."""
    program = fit._program
    varies = program.has_chain and "situation" in program.varies_by_row()
    return program.labels["time"] if varies else []


def group_labels(fit: Fit, by_group: bool, times: Sequence = ()) -> list[str]:
    """Return labels for the classes, states or types, with their shares or their group and time."""
    kind, sizes = fit._class_axis, fit.class_sizes.to_numpy()
    if isinstance(fit, HierarchicalFit) and "state" in fit._program.labels:
        kind, sizes = "state", fit._state_separation.sizes
    names = style.names(fit, kind)
    if not by_group and not times:
        return [f"{name} ({size:.0%})" for name, size in zip(names, sizes, strict=True)]
    groups = style.suffixes(fit._program.labels["group"] if by_group else ())
    endings = product(groups, style.suffixes(times))
    return [name + style.plain(group + time) for group, time in endings for name in names]
