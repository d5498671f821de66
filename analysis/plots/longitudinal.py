"""The trajectories of a growth mixture, and the flows between states."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

from latentzoo.analysis.plots import style
from latentzoo.analysis.plots.profiles import group_labels, interval_draws
from latentzoo.analysis.readouts.longitudinal import check_growth, expected_moves
from latentzoo.analysis.uncertainty.bootstrap import Bootstrap
from latentzoo.backend import nested_posterior
from latentzoo.backend.quadrature import NestedQuadrature
from latentzoo.data.messages import share, whole_number
from latentzoo.data.settings import item_places
from latentzoo.data.waves import continued
from latentzoo.inference.draws import stack, unstack
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.forecasts import horizon
from latentzoo.inference.running.threads import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GAP = 0.03  # between two states' bars
_HALF_WIDTH = 0.05  # of a bar


@in_float64
def plot_trajectories(
    fit: Fit,
    *,
    cases: int = 100,
    item: Any = None,
    forecast: Any = None,
    intervals: bool | Bootstrap | None = None,
    coverage: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each class's mean curve over some cases' answers, coloured by their likeliest class.

    Args:
        fit: A fit of `GrowthMixture`.
        cases: How many to draw, evenly spaced through the table.
        item: The outcome to draw; by default the first. Levels count as 0, 1, 2 and so on.
        forecast: Times for `fit.forecast`. The cases then go on as dashed lines from their last
            answers, within any prediction intervals; a few `cases` show that best.
        intervals, coverage: Of the mean curves, as in `plot_profiles`; `coverage` of forecasts too.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> scores = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 4)).cumsum(1))
        >>> lz.plot_trajectories(lz.fit(lz.GrowthMixture(1), scores))
    """
    check_growth(fit)
    program, tail = fit._program, (1 - share("coverage", coverage)) / 2
    data, scale = program.layout.nest(fit.responses), program.layout.nesting.others["time"]
    times = data.given["time"][:, 0] * scale.spreads + scale.centres
    (place,) = [0] if item is None else item_places(fit.responses, "item=", [item])
    outcome, layout, later = fit.responses.items[place], program.layout, times[:0]
    scores = (layout.item_of == place) * np.where(outcome.categorical, layout.level_of, 1)
    if forecast is not None:
        ahead = fit.forecast(forecast, prob=coverage).sortby("time")  # type: ignore[attr-defined]
        later = ahead["time"].to_numpy().astype(float)
        lines = ahead.to_dataarray().to_numpy()[:, np.argsort(data.appearance)] @ scores
    along = np.linspace(later.min(initial=times.min()), later.max(initial=times.max()), 101)
    ax = style.axes(ax, (7.6, 4.6))

    likeliest = fit.predict_proba().to_numpy().argmax(1)[np.argsort(data.appearance)]
    answered = layout.answered(data.codes)[:, place]
    counted = np.flatnonzero(data.weights * np.bincount(data.cases, answered))
    n_shown = min(whole_number("cases", cases, 0), len(counted))
    alpha = np.clip(5 / max(n_shown, 1), 0.25, 0.8)
    for case in counted[np.linspace(0, len(counted) - 1, n_shown).astype(int)]:
        rows = np.flatnonzero((data.cases == case) & answered)
        rows, ink = rows[np.argsort(times[rows])], style.colour(likeliest[case])
        ax.plot(times[rows], data.codes[rows, place], ".-", color=ink, lw=0.6, ms=2, alpha=alpha)
        if (new := later > times[rows[-1]]).any():
            when = [times[rows[-1]], *later[new]]
            line, *ends = np.insert(lines[:, case, new], 0, data.codes[rows[-1], place], 1)
            ax.plot(when, line, "--", color=ink, lw=0.8, alpha=alpha)
            if not outcome.categorical:
                ax.fill_between(when, *ends, color=ink, alpha=min(0.5 / n_shown, 0.15), lw=0)

    n_groups = layout.n_groups if "group" in program.varies_by_row() else 1
    groups, steps = np.divmod(np.arange(n_groups * len(along)), len(along))
    side = {"group": groups, "time": (along[steps, None] - scale.centres) / scale.spreads}
    quadrature = NestedQuadrature.of(program)
    grids = quadrature.drawing_rule(quadrature.first, 512, np.random.default_rng(0))

    def curves(draws: list) -> np.ndarray:
        """Return the mean trajectories, as (draw, curve, time)."""
        found = layout.in_user_units(np.asarray(_class_means(program, stack(draws), grids, side)))
        found = (found @ scores).reshape(len(draws), n_groups, len(along), -1)
        return found.mT.reshape(len(draws), -1, len(along))

    means, draws = curves(unstack(fit._ensemble, 400)).mean(0), interval_draws(fit, intervals)
    bands = np.quantile(curves(draws), [tail, 1 - tail], axis=0) if draws else None
    for number, label in enumerate(group_labels(fit, len(means) > program.n_classes)):
        group, member = divmod(number, program.n_classes)
        ink = style.colour(member)
        ax.plot(along, means[number], style.dashes(group), color=ink, lw=2.4, label=label)
        if bands is not None:
            ax.fill_between(along, *bands[:, number], color=ink, alpha=0.3, lw=0, zorder=2)
    if names := layout.nesting.for_means.names:
        ax.set_title(style.short(f"Curves at the mean of {', '.join(map(str, names))}", 70))
    measured = fit.responses._caption(outcome.name)
    ax.set(xlabel=style.short(scale.names[0]), ylabel=style.short(measured))
    style.legend(ax)
    return ax


@partial(jax.jit, static_argnums=0)
def _class_means(program: Any, draws: Any, grids: Any, side: Any) -> Any:
    """Return the (draw, row, class, response) expectations, averaged over the random effects."""
    of_rows = jax.vmap(partial(nested_posterior.profiles, program), (None, None, 0))
    return jax.lax.map(lambda params: of_rows(params, grids, side), draws)


def plot_flows(fit: Fit, *, forecast: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Plot each state's share of the cases at each wave, and the flows from wave to wave.

    Args:
        fit: A fit of `LatentTransition`. The flows are its `transition_counts`.
        forecast: Later times, as in `fit.forecast`. The waves up to them are added, in paler ink.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> waves = {1: list(votes.columns[:4]), 2: list(votes.columns[4:8])}
        >>> panel = lz.Responses(votes.iloc[:, :8], time=waves)
        >>> lz.plot_flows(lz.fit(lz.LatentTransition(2), panel, starts=2))
    """
    times = fitted = fit._coordinates.get("time", pd.Index([]))
    if forecast is not None and fit._program.has_chain:
        times = continued(fitted, horizon(fit, forecast, fit.responses)[0])
    flows = expected_moves(fit, len(times))
    flows = flows / flows[0].sum()
    shares = np.vstack([flows[0].sum(1), flows.sum(1)])
    tops = shares.cumsum(1) - shares + _GAP * np.arange(shares.shape[1])
    ax = style.axes(ax, (min(4.5 + 1.3 * len(times), 16), 4.6))
    across = np.linspace(_HALF_WIDTH, 1 - _HALF_WIDTH, 41)
    bend = expit(np.linspace(-6, 6, len(across)))
    for step, state, later in np.ndindex(flows.shape):
        start = tops[step, state] + flows[step, state, :later].sum()
        edge = start + bend * (tops[step + 1, later] + flows[step, :state, later].sum() - start)
        width, ink = flows[step, state, later], style.colour(state)
        ax.fill_between(step + across, edge, edge + width, color=ink, alpha=0.35, lw=0)
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "lw": 0, "alpha": 0.85}
    for state, name in enumerate(style.names(fit, "state")):
        ink, waves = style.colour(state), range(len(shares))
        ax.bar(waves, shares[:, state], 2 * _HALF_WIDTH, tops[:, state], color=ink, label=name)
    for (wave, state), size in np.ndenumerate(shares):
        if size > 0.03 and len(times) <= 10:
            middle = tops[wave, state] + size / 2
            ax.text(wave, middle, f"{size:.0%}", ha="center", va="center", size=8, bbox=box)
    if len(times) > len(fitted):
        ax.axvspan(len(fitted) - 1 + _HALF_WIDTH, len(times), color="white", alpha=0.5, zorder=2)
    style.list_columns(ax, list(times))
    roles = fit.responses._roles
    ax.set_xlabel(style.short(roles["time" if "time" in roles else "situation"].columns[0]))
    ax.set(yticks=[], ylim=(tops[0, -1] + shares[0, -1], 0))
    ax.set_xlim(-0.15, len(times) - 0.85)
    ax.spines[["top", "right", "left"]].set_visible(False)
    style.legend(ax)
    return ax
