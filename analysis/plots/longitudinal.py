"""The trajectories of a growth mixture, and the flows between states."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.special import expit

from latentzoo.analysis.plots import style
from latentzoo.analysis.plots.profiles import group_labels, interval_draws
from latentzoo.analysis.readouts.longitudinal import check_growth, transition_counts
from latentzoo.analysis.uncertainty.bootstrap import Bootstrap
from latentzoo.data.messages import share, whole_number
from latentzoo.inference.draws import stack, unstack
from latentzoo.inference.results.fit import Fit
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
    intervals: bool | Bootstrap | None = None,
    coverage: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each class's mean curve over some cases' answers, coloured by their likeliest class.

    Args:
        fit: A fit of `GrowthMixture`.
        cases: How many to draw, evenly spaced through the table.
        intervals, coverage: Of the mean curves, as in `plot_profiles`.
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
    along = np.linspace(times.min(), times.max(), 101)
    origin = scale.centres - scale.spreads * program.layout.time_centre
    powers = polyvander(along - origin, len(program.labels["power"]) - 1)
    ax = style.axes(ax, (7.6, 4.6))

    likeliest = fit.predict_proba().to_numpy().argmax(1)[np.argsort(data.appearance)]
    counted = np.flatnonzero(data.weights)
    n_shown = min(whole_number("cases", cases, 0), len(counted))
    for case in counted[np.linspace(0, len(counted) - 1, n_shown).astype(int)]:
        rows = np.flatnonzero((data.cases == case) & ~np.isnan(data.codes[:, 0]))
        rows, ink = rows[np.argsort(times[rows])], style.colour(likeliest[case])
        ax.plot(times[rows], data.codes[rows, 0], ".-", color=ink, lw=0.6, ms=2, alpha=0.25)

    def curves(draws: list) -> np.ndarray:
        """Return the mean trajectories, as (draw, curve, time)."""
        coefficients = program.report(stack(draws))["means"]
        return coefficients.reshape(len(draws), -1, powers.shape[1]) @ powers.T

    means, draws = curves(unstack(fit._ensemble, 400)).mean(0), interval_draws(fit, intervals)
    bands = np.quantile(curves(draws), [tail, 1 - tail], axis=0) if draws else None
    for number, label in enumerate(group_labels(fit, len(means) > program.n_classes)):
        group, member = divmod(number, program.n_classes)
        ink = style.colour(member)
        ax.plot(along, means[number], style.dashes(group), color=ink, lw=2.4, label=label)
        if bands is not None:
            ax.fill_between(along, *bands[:, number], color=ink, alpha=0.3, lw=0, zorder=2)
    measured = fit.responses._caption(fit.responses.items[0].name)
    ax.set(xlabel=style.short(scale.names[0]), ylabel=style.short(measured))
    style.legend(ax)
    return ax


def plot_flows(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each state's share of the cases at each wave, and the flows from wave to wave.

    Args:
        fit: A fit of `LatentTransition`. The flows are its `transition_counts`.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> waves = {1: list(votes.columns[:4]), 2: list(votes.columns[4:8])}
        >>> panel = lz.Responses(votes.iloc[:, :8], time=waves)
        >>> lz.plot_flows(lz.fit(lz.LatentTransition(2), panel, starts=2))
    """
    flows = transition_counts(fit).to_numpy()
    flows = flows / flows[0].sum()
    shares, times = np.vstack([flows[0].sum(1), flows.sum(1)]), fit._coordinates["time"]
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
    style.list_columns(ax, list(times))
    roles = fit.responses._roles
    ax.set_xlabel(style.short(roles["time" if "time" in roles else "situation"].columns[0]))
    ax.set(yticks=[], ylim=(tops[0, -1] + shares[0, -1], 0))
    ax.set_xlim(-0.15, len(times) - 0.85)
    ax.spines[["top", "right", "left"]].set_visible(False)
    style.legend(ax)
    return ax
