"""Plot a criterion against the size of the model, and the probabilities of class membership."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from latentzoo.analysis.plots import style
from latentzoo.analysis.selection.comparison import Selection
from latentzoo.analysis.uncertainty.membership import membership_probabilities, predictors
from latentzoo.data.frames import column_names
from latentzoo.inference.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZES = ("n_classes", "n_types", "n_states", "n_traits")
_POINTS = 100  # along a curve
_MOST_LEVELS = 10  # values of a numeric covariate that are drawn as separate points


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


def plot_membership(
    fit: Fit,
    covariate: Hashable,
    at: Mapping[Hashable, Any] | None = None,
    *,
    errors: str | None = None,
    coverage: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each class's probability against a covariate, with pointwise intervals.

    Args:
        fit: A fit whose classes depend on covariates or groups.
        covariate: The column to put on the horizontal axis, over its range in the training data.
            Up to ten values are drawn as points, and more as a curve.
        at: A mapping from columns to values, as in `membership_probabilities`. Each combination of
            the other columns has its own lines, and the title gives the values that all share.
        errors, coverage: As in `odds_ratios`.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> data = lz.Responses(votes.assign(party=party), covariates=["party"])
        >>> lz.plot_membership(lz.fit(lz.LCA(2), data), "party")
    """
    training, classes = predictors(fit)[0], style.names(fit, "class")
    column = training[column_names(training, "covariate=", [covariate])[0]]
    seen = column.drop_duplicates().sort_values()
    is_group = covariate in fit.responses._roles.get("group", ())
    is_number = column.dtype.kind in "iuf" and not is_group
    # Whole numbers may be levels in a formula, which then allows no other value.
    if is_number and len(seen) > (_MOST_LEVELS if (seen % 1).any() else _POINTS):
        seen = np.linspace(seen.min(), seen.max(), _POINTS)
    at = {covariate: seen, **(at or {})}
    is_curve = is_number and np.size(at[covariate]) > _MOST_LEVELS
    table = membership_probabilities(fit, at, errors=errors, coverage=coverage)
    keys, ax = table.index.droplevel(-1).to_frame(index=False), style.axes(ax, (7.2, 4.4))
    x, varies = keys.pop(covariate), keys.nunique() > 1
    if not is_curve:
        x, levels = pd.factorize(x)
        style.list_columns(ax, list(levels))
    table = table.reset_index(drop=True).assign(x=x, member=keys.index % len(classes))
    settings = pd.factorize(np.array([*map(str, keys.to_numpy().tolist())]))[0]
    lines = table.sort_values("x").groupby(["member", pd.Series(settings)])
    for number, ((member, setting), line) in enumerate(lines):
        stated = _stated(keys.loc[line.index, varies], 12)
        label = ", ".join(filter(None, [classes[member], stated]))
        ink, x, y = style.colour(member), line["x"], line["probability"]
        if is_curve:
            ax.plot(x, y, style.dashes(setting), color=ink, label=label)
            ax.fill_between(x, line["lower"], line["upper"], color=ink, alpha=0.15, lw=0)
        else:
            x = x + 0.5 * (number + 0.5) / len(lines) - 0.25
            ax.plot(x, y, style.marker(setting), color=ink, label=label)
            ax.vlines(x, line["lower"], line["upper"], color=ink)
    ax.set(xlabel=style.short(covariate), ylabel="probability of the class", ylim=(-0.02, 1.02))
    ax.set_title(_stated(keys.loc[:, ~varies], 4), size=9, wrap=True)
    style.legend(ax)
    return ax


def _stated(values: pd.DataFrame, digits: int) -> str:
    """Return the first line of a table as a text such as "age = 40, sex = f"."""
    first = {name: column.iloc[0] for name, column in values.items()}
    texts = {name: f"{v:.{digits}g}" if isinstance(v, float) else v for name, v in first.items()}
    return style.plain(", ".join(f"{style.cut(n)} = {style.cut(v)}" for n, v in texts.items()))
