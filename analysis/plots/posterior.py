"""Plots that check a posterior: its chains, and its predictions."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from latentzoo.analysis.checks.predictive import predictive_check
from latentzoo.analysis.plots import style
from latentzoo.data.messages import whole_number
from latentzoo.inference.results import labels
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.predictive import is_outside

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LISTED = 110  # statistics, each on a line of its own
_MOST_NAMED = 5
_COLUMNS = {"observed", "mean", "lower", "upper"}
_QUANTITIES = {"means": "mean", "correlations": "correlation", "totals": "share of the rows"}


def plot_trace(fit: Fit, n: int = 6) -> "Axes":
    """Plot the chains of the parameters that mixed worst, however many the model has.

    Args:
        fit: A fit by "hmc", "nuts" or "gibbs".
        n: How many parameters to show, by their R-hat.

    Returns:
        The first panel; `.figure` has them all.

    Example:
        >>> lz.plot_trace(lz.fit(lz.LCA(2), votes, "hmc", chains=2, draws=200))
    """
    fit._check_draws("plot_trace")
    table, program = fit.summary().reset_index(names="name"), fit._program
    if "r_hat" not in table or table["r_hat"].isna().all():
        raise ValueError("A trace is of chains, and this fit has none that are long enough.")
    assert fit._draws is not None
    draws = labels.as_vector(program, program.report(fit._draws))
    distinct = table.dropna().loc[table[["r_hat", "sd"]].dropna().round(9).drop_duplicates().index]
    worst = distinct.nlargest(whole_number("n", n, 1), "r_hat")
    panels = style.panels(len(worst), "draw", "", size=(4, 1.7), columns=2, share_y=False)
    for panel, (place, row) in zip(panels, worst.iterrows(), strict=True):
        for chain, values in enumerate(draws[..., place]):
            panel.plot(values, color=style.colour(chain), lw=0.4, alpha=0.7)
        figures = f"R-hat {row['r_hat']:.3f}, bulk ESS {row['ess_bulk']:.0f}"
        panel.set_title(f"{style.short(row['name'], 50)}\n{figures}", size=8.5)
        panel.margins(x=0)
    return panels[0]


def plot_predictive_check(
    check: Fit | pd.DataFrame,
    statistic: str | Callable[..., Any] | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a statistic of the data against its intervals in simulated copies.

    Args:
        check: A fit, or a table from `predictive_check` or `prior_predictive_check`.
        statistic: For a fit, as in `predictive_check`; by default "correlations".
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> lz.plot_predictive_check(lz.predictive_check(fit, "totals", n=50))
    """
    caption = check.responses._caption if isinstance(check, Fit) else str
    if isinstance(check, Fit):
        check = predictive_check(check, "correlations" if statistic is None else statistic)
    elif not isinstance(check, pd.DataFrame) or not set(check) >= _COLUMNS:
        raise TypeError("Expected a fit, or the table that lz.predictive_check gives.")
    elif statistic is not None:
        raise ValueError("statistic= is for a fit; this table already holds its own.")
    kind, table = check.attrs.get("statistic"), check.dropna(subset=list(_COLUMNS))
    if table.empty:
        raise ValueError("The statistic has no value to draw.")
    names = [
        " and ".join(style.cut(caption(part), 27) for part in key)
        if isinstance(key, tuple)
        else caption(key)
        for key in table.index
    ]
    listed = kind != "totals" and len(table) <= _MOST_LISTED
    places = table.index.to_numpy() if kind == "totals" else np.arange(len(table))
    if not listed and kind != "totals":
        places = table["mean"].rank(method="first").to_numpy()
    height = 1.7 + len(table) * (0.26 if len(table) <= 30 else 0.14)
    ax = style.axes(ax, (5 + style.label_width(names), height) if listed else (8, 4.8))

    def at(values: Any, rows: Any = slice(None)) -> tuple[Any, Any]:
        return (values, places[rows]) if listed else (places[rows], values)

    source = "prior predictive" if check.attrs.get("of_prior") else "predictive"
    level = f"{check.attrs['coverage']:.0%} " if "coverage" in check.attrs else ""
    few, outside = len(table) <= 2 * _MOST_LISTED, is_outside(table).to_numpy()
    lower, upper, observed = table["lower"], table["upper"], table["observed"]
    draw, width = ax.hlines if listed else ax.vlines, float(np.clip(300 / len(table), 0.5, 6))
    draw(places, lower, upper, "#B5D4E8", lw=width, label=f"{level}{source} interval")
    for rows, ink, label in [
        (~outside, "0.1", "observed"),
        (outside, style.colour(1), "observed, outside it"),
    ]:
        if rows.any():
            ax.plot(*at(observed[rows], rows), "o", color=ink, ms=4 if few else 1.5, label=label)
    quantity = _QUANTITIES.get(str(kind), "statistic")
    if listed:
        style.list_rows(ax, names, _MOST_LISTED)
        ax.set_xlabel(quantity)
    elif kind == "totals":
        ax.set(xlabel="total score", ylabel=quantity)
        style.integer_ticks(ax)
    else:
        what = "pairs of items" if kind == "correlations" else "statistics"
        ax.set(xlabel=f"{what}, in order of their predicted values", ylabel=quantity, xticks=[])
        misses = (observed - table["mean"]).abs() / (upper - lower + 1e-12)
        worst = [k for k in np.argsort(-misses.to_numpy())[:_MOST_NAMED] if outside[k]]
        for number, k in enumerate(worst, 1):
            point = at(observed.iloc[k], k)
            ax.annotate(str(number), point, (3, 3), textcoords="offset points", size=8)
        key = "\n".join(f"{number}  {style.plain(names[k])}" for number, k in enumerate(worst, 1))
        ax.text(0.01, 0.99, key, transform=ax.transAxes, va="top", size=7.5)
    style.legend_below(ax, ax.get_legend_handles_labels()[0])
    return ax
