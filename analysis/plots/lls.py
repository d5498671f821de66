"""The plots of a linear latent structure."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from latentzoo.analysis.plots import style
from latentzoo.analysis.readouts.lls import as_lls
from latentzoo.data.messages import listing, whole_number
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.lls import LLSFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CORNERS = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
_CELLS = 150  # grid cells along each side of the plot; the rows in a cell are drawn as one point
_DIRECTIONS = 72


def plot_singular_values(fit: Fit, *, count: int | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot the evidence for each further type, against what chance could give.

    Args:
        fit: A fit of `LLS`.
        count: The most singular values to show; by default the number of types plus 8.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> lz.plot_singular_values(lls_fit)
    """
    table, ax = as_lls(fit).singular_values(count), style.axes(ax)
    threshold = table["threshold"].iloc[0]
    values = table["singular_value"].clip(lower=threshold / 100)
    ax.plot(values, color="0.75", lw=1)
    ax.plot(values[values > threshold], "o", color=style.colour(0), label="clear of chance")
    ax.plot(values[values <= threshold], "o", color="0.4", mfc="white", label="within chance")
    ax.axhline(threshold, color=style.colour(1), ls="--", label="threshold")
    ax.set(yscale="log", xlabel="number of types", ylabel="singular value")
    style.integer_ticks(ax)
    ax.legend(frameon=False)
    return ax


def plot_mixing_distribution(
    fit: Fit, *, types: Sequence[Hashable] | None = None, bins: int = 60, ax: "Axes | None" = None
) -> "Axes":
    """Plot histograms of the training rows' scores on the types.

    Args:
        fit: A fit of `LLS`.
        types: The types to show. By default all, or the first if there are only two.
        bins: The number of bins.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> lz.plot_mixing_distribution(lls_fit, bins=30)
    """
    fit = as_lls(fit)
    shown = _places(fit, types, 1 if fit.n_types == 2 else fit.n_types)
    scores, weights = fit._training_scores[:, shown], fit._sample.weights
    edges = np.histogram_bin_edges(np.append(scores, [0, 1]), whole_number("bins", bins, 1))
    ax, single, names = style.axes(ax), len(shown) == 1, style.names(fit, "type")
    for place, column in zip(shown, scores.T, strict=True):
        density = np.histogram(column, edges, weights=weights, density=True)[0]
        ink = style.colour(place)
        ax.stairs(density, edges, fill=True, color=ink, alpha=0.5 if single else 0.1)
        ax.stairs(density, edges, color=ink, lw=1.5, label=names[place])
    ax.set(xlabel=f"score on {names[shown[0]]}" if single else "score", ylabel="density")
    if not single:
        style.legend(ax)
    return ax


def plot_polyhedron(
    fit: Fit, *, types: Sequence[Hashable] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot all the scores that give valid probabilities, the triangle of three types, and the rows.

    A point's area grows with its weight. With more than three types the picture is a projection, in
    which the other types fall on the triangle's centre.

    Args:
        fit: A fit of `LLS` with at least three types.
        types: The types at the triangle's corners; by default the first three.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> lz.plot_polyhedron(lls_fit)
    """
    fit = as_lls(fit)
    if fit.n_types < 3:
        raise ValueError("Fewer than three types span no area. Use lz.plot_mixing_distribution.")
    if len(shown := _places(fit, types, 3)) != 3:
        raise ValueError(f"types must name three different types, not {types!r}.")
    places = np.tile(_CORNERS.mean(0), (fit.n_types, 1))
    places[shown] = _CORNERS
    outline, ax = _projected_outline(fit, places), style.axes(ax, (6.4, 5.6))
    ax.fill(*outline.T, facecolor="0.94", edgecolor="0.6", label="valid probabilities")
    ax.fill(*_CORNERS.T, fill=False, edgecolor=style.colour(1), lw=1.5, label="between the types")

    points, weights = fit._training_scores @ places, fit._sample.weights
    cell = np.ptp(outline, axis=0).max() / _CELLS
    spots, spot = np.unique(np.round(points / cell), axis=0, return_inverse=True)
    shares = np.bincount(spot.ravel(), weights) / weights.sum()
    x, y = (spots * cell).T
    ax.scatter(x, y, 6000 * shares, color=style.colour(0), alpha=0.5, lw=0)
    badge = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": style.colour(1)}
    for place, corner in zip(shown, _CORNERS, strict=True):
        name, away = style.names(fit, "type")[place], tuple(45 * (corner - _CORNERS.mean(0)))
        ax.annotate(
            name, corner, away, textcoords="offset points", ha="center", va="center", bbox=badge
        )
    ax.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    ax.margins(0.12)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    return ax


def _projected_outline(fit: LLSFit, places: np.ndarray) -> np.ndarray:
    """Return the outline of the projected polyhedron, by a linear program for each direction."""
    from scipy.optimize import linprog

    plane, view = fit._plane, fit._slopes.T @ places
    possible = plane.centre > 0
    normals = -plane.directions[possible] / plane.centre[possible, None]
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
    furthest = [
        linprog(-view @ heading, normals, np.ones(len(normals)), bounds=(None, None)).x
        for heading in np.column_stack([np.cos(angles), np.sin(angles)])
    ]
    return fit._as_scores(np.array(furthest)) @ places


def _places(fit: LLSFit, types: Sequence[Hashable] | None, default: int) -> list[int]:
    known = fit._coordinates["type"].tolist()
    if types is None:
        return list(range(default))
    given = list(types) if pd.api.types.is_list_like(types) else [types]
    if not given or any(name not in known for name in given):
        raise ValueError(f"types must be among {listing(known, 12)}, not {types!r}.")
    return list(dict.fromkeys(map(known.index, given)))
