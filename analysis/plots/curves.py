"""Plot a criterion against the size of the model, and the uncertainty of class membership."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from latentzoo.analysis.plots import style
from latentzoo.analysis.selection.comparison import Selection
from latentzoo.inference.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZES = ("n_classes", "n_types", "n_states", "n_traits")


def plot_selection(selection: Selection, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the criterion against the number of classes, with a line for each other setting.

    With LOO, each model has a bar of one standard error of its difference from the best. With the
    marginal likelihood, its log has a bar of two errors, and the posterior probability beside it.

    Args:
        selection: The result of `select`.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> lz.plot_selection(lz.select(lz.grid(lz.LCA, n_classes=[1, 2, 3]), votes))
    """
    if not isinstance(selection, Selection):
        raise TypeError(f"Expected the result of lz.select, not {type(selection).__name__}.")
    table, criterion = selection.table.dropna(subset=selection.criterion), selection.criterion
    best, word = table.nsmallest(1, criterion), "lowest"
    if "probability" in table:
        criterion, word = "log_marginal_likelihood", "most probable"
    settings = {name for fit in selection.fits if fit for name in vars(fit.model)}
    varied = [
        name
        for name in table
        if name in {*settings, "family"} and table[name].map(str).nunique() > 1
    ]
    sizes = [name for name in _SIZES if name in table and table[name].notna().all()]
    across = next((name for name in sizes if name in varied), "n_parameters")
    others, ax = [name for name in varied if name != across], style.axes(ax, (7.2, 4.4))
    labels = [
        ", ".join(f"{name}={row[name]}" for name in others if not pd.isna(row[name]))
        for row in table.to_dict("records")
    ]
    for number, (label, line) in enumerate(table.groupby(np.array(labels), sort=False)):
        line, look = line.sort_values(across), style.marker(number) + style.dashes(number // 10)
        x, y, ink = line[across], line[criterion], style.colour(number)
        ax.plot(x, y, look, color=ink, label=style.plain(label or criterion))
        if "delta_error" in line:
            ax.errorbar(x, y, line["delta_error"], fmt="none", color=ink, lw=1)
        if "probability" in line:
            ax.errorbar(x, y, 2 * line["error"], fmt="none", color=ink, lw=1)
            for size, value, chance in zip(x, y, line["probability"], strict=True):
                text = f"{chance:.2f}" if chance >= 0.005 else ""
                ax.annotate(text, (size, value), (0, -20), textcoords="offset points", ha="center")
    ax.plot(best[across], best[criterion], "o", ms=14, mfc="none", color="black", label=word)
    ax.set(xlabel=across.replace("n_", "number of "), ylabel=criterion)
    style.integer_ticks(ax)
    ax.ticklabel_format(axis="y", useOffset=False)
    style.legend(ax)
    return ax


def plot_uncertainty(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the share of each class's members with more than a given chance of being in another.

    Args:
        fit: Any fit.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> lz.plot_uncertainty(fit)
    """
    shares, weights, ax = fit.predict_proba(), fit._units.weights, style.axes(ax, (7.2, 4.4))
    assigned, uncertainty = shares.to_numpy().argmax(1), 1 - shares.to_numpy().max(1)
    levels = np.linspace(0, max(0.5, uncertainty.max()), 201)[1:]
    for number, name in enumerate(style.names(fit, shares.columns.name)):
        if (in_class := weights * (assigned == number)).any():
            counts = np.histogram(uncertainty, [*levels, 2], weights=in_class)[0]
            tails, ink = counts[::-1].cumsum()[::-1] / in_class.sum(), style.colour(number)
            ax.plot(levels, tails, style.dashes(number // 10), color=ink, label=name)
    ax.set(xlabel="chance of belonging elsewhere", ylabel="share of members above it")
    ax.set(ylim=(0, 1.02), xlim=(0, None))
    style.legend(ax)
    return ax
