"""The profiles of the classes."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from latentzoo.analysis.plots import style
from latentzoo.analysis.plots.bars import draw_bars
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
_MOST_PARAMETERS = 1000  # for intervals that were not asked for
_MOST_WORK = 5e7
_MOST_LINES = 300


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
    lines = _lines(fit, chosen, stacked := choice("kind", kind, ["bars", "points"]) == "bars")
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
        ax = draw_bars(ax, fit.responses, lines, names, scaled(centres), each, tail)
        ax.set_xlabel(meaning)
        return ax
    ends = None if each is None else np.quantile(each, [tail, 1 - tail], axis=0)
    height = 1.4 + len(lines) * np.clip(0.12 + 0.035 * n_groups, 0.2, 0.36)
    ax = style.axes(ax, (6.5 + style.label_width(list(lines["label"])), height))
    for line in range(0, len(lines), 2):
        ax.axhspan(line - 0.5, line + 0.5, color="0.95", lw=0, zorder=0)
    for group, (name, values) in enumerate(zip(names, scaled(centres), strict=True)):
        places = np.arange(len(lines)) + 0.8 * ((group + 0.5) / n_groups - 0.5)
        n_own = fit._program.n_states
        ink, size = style.colour(group % n_own), 5.5 if n_groups < 6 else 4
        if ends is not None:
            ax.hlines(places, ends[0, group], ends[1, group], ink, lw=1, alpha=0.7)
        marker = style.marker(group // n_own if n_groups > n_own else group)
        ax.plot(values, places, marker, color=ink, ms=size, label=name)
    style.list_rows(ax, list(lines["label"]), _MOST_LINES)
    ax.set(xlim=(-0.03, 1.03), xlabel=meaning)
    ax.tick_params(axis="x", top=len(lines) > 30, labeltop=len(lines) > 30)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="0.88", lw=0.6)
    ax.set_axisbelow(True)
    style.legend(ax)
    return ax


def _profiles(fit: Fit, draws: list[Params]) -> np.ndarray:
    """Return the (draw, group, response) probabilities. A measured item has its mean there."""
    if isinstance(fit, LLSFit):
        return np.array([fit._answer_probabilities(params["basis"]) for params in draws])
    if averaging.differs_by_group(fit, with_traits=True):
        groups = map(fit._in_group, range(fit._program.layout.n_groups))
        return np.concatenate([_profiles(group, draws) for group in groups], axis=1)
    if isinstance(fit, HierarchicalFit):
        layout = fit._program.layout
        means = np.array(
            [averaging.in_states(fit._program, one, layout.typical_side()) for one in draws]
        )
        means = means.reshape(len(means), -1, means.shape[-1]) if _times(fit) else means.mean(1)
        return layout.in_user_units(means)
    rule = averaging.prior_rule(fit, fine=len(draws) == 1)
    return np.array([averaging.average(fit._row_program, [params], rule) for params in draws])


def interval_draws(fit: Fit, intervals: bool | Bootstrap | None) -> list[Params]:
    """Return the parameters to take intervals from: bootstrap refits, posterior draws, or draws
    from the normal approximation. The list is empty if no intervals are to be drawn."""
    if isinstance(intervals, Bootstrap):
        return unstack(intervals._params, 5 * _DRAWS)
    if intervals is None:
        intervals = fit._draws is not None or _is_quick(fit)
    if not intervals or fit._draws is not None:
        return unstack(fit._ensemble, 2 * _DRAWS) if intervals else []
    warn_if_shrunk(fit)
    curvature, rng = Curvature.of(fit), np.random.default_rng(0)
    axes = curvature.axes @ covariance_root(fit, curvature)
    moves = rng.standard_normal((_DRAWS, axes.shape[1])) @ axes.T
    return [
        curvature.objective.tuning.from_free(curvature.point + move) for move in [*moves, *-moves]
    ]


def _is_quick(fit: Fit) -> bool:
    """Return whether the information takes only seconds: two passes over the rows for each
    parameter."""
    if fit.log_likelihood is None or fit.n_parameters > _MOST_PARAMETERS or not fit._has_rows:
        return False
    integrated = fit.n_types // 2 if isinstance(fit, LLSFit) else fit._program.n_traits
    rows = len(fit.responses._patterns.weights)
    return fit.n_parameters * rows * 20 ** min(integrated, 3) <= _MOST_WORK


def _lines(fit: Fit, items: np.ndarray, every_level: bool) -> pd.DataFrame:
    """Return a table with each response's item, its label, and the range of its axis."""
    responses, rows = fit.responses, {}
    firsts = np.flatnonzero(fit._coding.level_of == 0)
    for place in items:
        item, first = responses.items[place], firsts[place]
        name = responses._caption(item.name)
        if not item.categorical:
            low, high = responses._extremes(place)
            label = f"{name} ({_rounded(low)} to {_rounded(high)})"
            rows[first] = place, label, low, (high - low) or 1, True
        for code in range(len(item.levels) == 2 and not every_level, len(item.levels)):
            rows[first + code] = place, f"{name}={item.levels[code]}", 0.0, 1.0, False
    if not rows:
        raise ValueError("items= names no item.")
    return pd.DataFrame.from_dict(
        rows, "index", columns=["item", "label", "low", "width", "measured"]
    )


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _times(fit: Fit) -> list:
    """Return the waves, if the states' answers differ between them."""
    program = fit._program
    varies = program.has_chain and "situation" in program.varies_by_row()
    return program.labels["time"] if varies else []


def group_labels(fit: Fit, by_group: bool, times: Sequence = ()) -> list[str]:
    """Name the classes, states or types: with their shares, or within each group and time."""
    kind, sizes = fit._class_axis, fit.class_sizes
    if isinstance(fit, HierarchicalFit) and "state" in fit._program.labels:
        kind, sizes = "state", pd.Series(fit._state_separation.sizes, fit._coordinates["state"])
    if not by_group and not times:
        return [
            f"{style.plain(style.named(kind, name))} ({size:.0%})" for name, size in sizes.items()
        ]
    outer = [fit._program.labels["group"]] if by_group else []
    return [
        style.plain(", ".join([style.named(kind, name), *map(style.cut, within)]))
        for *within, name in product(*outer, *[times] * bool(times), sizes.index)
    ]
