"""Draw tables of items as heat maps, on colour scales that suit colour-blind readers."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.analysis.checks.residuals import bivariate_residuals
from latentzoo.analysis.plots import style
from latentzoo.analysis.readouts.classes import lift, standardised_slopes
from latentzoo.analysis.readouts.partitions import co_clustering
from latentzoo.analysis.readouts.profiles import hellinger_distances
from latentzoo.inference.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NUMBERS = 300  # a map of up to this many cells has their values written in
_MOST_NAMED = 50  # up to this many respondents are labelled


def plot_loadings(fit: Fit, *, paper: bool = False, ax: "Axes | None" = None) -> "Axes":
    """A heat map of each item's correlation with each trait, by class where the classes differ.

    Args:
        fit, paper: As in `standardised_slopes`.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> lz.plot_loadings(trait_fit)
    """
    slopes, group = _first_group(standardised_slopes(fit, paper=paper))
    if not slopes.size:
        raise TypeError(f"{fit.model!r} has no traits.")
    values = slopes.to_numpy()[: 1 if (slopes == slopes[0]).all() else None]
    names = [
        f"{style.named('class', member)}, " * (len(values) > 1) + style.named("trait", trait)
        for member in slopes.indexes["class"][: len(values)]
        for trait in slopes.indexes["trait"]
    ]
    table = pd.DataFrame(np.hstack(list(values)), slopes.indexes[slopes.dims[1]], names)
    title = ("standardised slope" if paper else "correlation") + group
    return _heat_map(_captioned(table, fit), title, ax, cmap="RdBu_r", vmin=-1, vmax=1)


def plot_lift(fit: Fit, given_class: Any = 0, *, ax: "Axes | None" = None) -> "Axes":
    """A heat map of `lift`: how much more often two items are both 1 than if independent.

    Args:
        fit: A fit to binary items.
        given_class: The class within which the items are compared.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> lz.plot_lift(trait_fit)
    """
    from matplotlib.colors import LogNorm

    place, (lifts, group) = fit._class_place(given_class), _first_group(lift(fit))
    table = lifts[place].to_pandas().mask(np.eye(len(fit.responses.items), dtype=bool))
    top = float(np.exp(np.clip(np.nanmax(np.abs(np.log(table + 1e-300))), 0.2, np.log(8))))
    ticks = np.round(top ** np.linspace(-0.95, 0.95, 5), 2).tolist()
    title = f"lift in {style.names(fit, 'class')[place]}{group}"
    norm = LogNorm(1 / top, top)
    return _heat_map(_captioned(table, fit), title, ax, ticks, cmap="RdBu_r", norm=norm)


def plot_residuals(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """A heat map of `bivariate_residuals`. Those above about 4 are pairs that the model misses.

    Args:
        fit: A fit with at least two items that vary.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> lz.plot_residuals(fit)
    """
    table = _captioned(bivariate_residuals(fit), fit)
    top = max(10, float(np.nanquantile(np.append(table, 0), 0.99)))
    return _heat_map(table, "bivariate residual", ax, cmap="Oranges", vmin=0, vmax=top)


def plot_hellinger(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """A heat map of `hellinger_distances`, which shows the items that tell each two classes apart.

    Args:
        fit: A fit with at least two classes; not a `HierarchicalFit` or `LLSFit`.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> lz.plot_hellinger(fit)
    """
    distances, group = _first_group(hellinger_distances(fit))
    if len(distances) == 1:
        raise ValueError("With one class there is nothing to compare.")
    pairs = zip(*np.triu_indices(len(distances), 1), strict=True)
    names = distances.indexes["class"]
    columns = {f"{names[one]} v {names[other]}": distances[one, other] for one, other in pairs}
    table = _captioned(pd.DataFrame(columns, distances.indexes["item"]), fit)
    ax = _heat_map(table, f"Hellinger distance{group}", ax, cmap="Blues", vmin=0, vmax=1)
    ax.set_xlabel("classes")
    return ax


def plot_co_clustering(fit: Fit, data: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """A heat map of `co_clustering`, with rows that are often in one class next to each other.

    Args:
        fit, data: As in `co_clustering`.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> lz.plot_co_clustering(lz.fit(lz.LCA(3), votes, "gibbs"))
    """
    from scipy.cluster.hierarchy import leaves_list, linkage

    table = co_clustering(fit, data)
    if len(table) > 1:
        distances = 1 - table.to_numpy()[np.triu_indices(len(table), 1)].clip(0, 1)
        order = leaves_list(linkage(distances, "average", optimal_ordering=len(table) <= 1000))
        table = table.iloc[order, order]
    title, scale = "probability of the same class", {"cmap": "Blues", "vmin": 0, "vmax": 1}
    if len(table) <= _MOST_NAMED:
        return _heat_map(table, title, ax, None, **scale)
    ax, label = style.axes(ax, (6.4, 5.4)), f"{len(table):,} {fit._units.name}s"
    ax.figure.colorbar(ax.imshow(table, **scale), ax=ax, label=title, aspect=30)  # type: ignore[arg-type]
    ax.set(xticks=[], yticks=[], xlabel=label, ylabel=label)
    return ax


def _captioned(table: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    """Label the table's rows with the questions' texts. Its columns keep their short names."""
    return table.set_axis(pd.Index(map(fit.responses._caption, table.index), tupleize_cols=False))


def _first_group(values: xr.DataArray) -> tuple[xr.DataArray, str]:
    """Return the first group's values and a phrase that names it, if there are any groups."""
    if "group" not in values.dims:
        return values, ""
    return values[0], f", in the group {style.short(values.indexes['group'][0])}"


def _heat_map(
    table: pd.DataFrame, title: str, ax: "Axes | None", ticks: list | None = None, **scale: Any
) -> "Axes":
    numbered = table.size <= _MOST_NUMBERS
    cell = (0.42, 0.28) if numbered else (0.15, 0.15)
    width, height = (
        min(size * step, 16) for size, step in zip(table.shape[::-1], cell, strict=True)
    )
    margins = style.label_width(list(table.index)), style.label_width(list(table.columns), 40)
    ax = style.axes(ax, (width + margins[0] + 2.2, max(height + margins[1] + 0.8, 3)))
    image = ax.imshow(table.to_numpy(), aspect="auto", interpolation="nearest", **scale)
    style.list_rows(ax, list(table.index))
    style.list_columns(ax, list(table.columns))
    ax.tick_params(length=0)
    bar = ax.figure.colorbar(image, ax=ax, label=title, ticks=ticks, format="%g", aspect=30)
    bar.minorticks_off()
    for (row, column), value in np.ndenumerate(table.to_numpy()) if numbered else ():
        if np.isfinite(value):
            ink = "white" if sum(image.cmap(image.norm(value))[:3]) < 1.4 else "black"
            digits = 2 if abs(value) < 2 else 1 if value < 100 else 0
            text = f"{value:.{digits}f}"
            ax.text(column, row, text, ha="center", va="center", size=7, color=ink)
    return ax
