"""The rows' traits: on a map, and ranked within their classes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from latentzoo.analysis.plots import style
from latentzoo.analysis.relations.agreement import row_labels
from latentzoo.data.messages import share, warn
from latentzoo.data.responses import Responses
from latentzoo.inference.problems.prediction import Prediction
from latentzoo.inference.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 20
_MOST_RANKED = 600


def plot_trait_map(
    fit: Fit,
    data: Any = None,
    *,
    traits: Sequence[int] | None = None,
    labels: Any = None,
    coverage: float = 0.9,
    given_class: int | None = None,
    by_class: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each row at its posterior mean traits and, for MCLT, an ellipse for each class.

    A single trait is drawn as histograms, under each class's density. Scores shrink towards their
    class's centre, so the rows scatter less than the ellipses say. Where each class has its own
    slopes, a trait means something else in each, so a row is placed within its likeliest class.

    Args:
        fit: A fit with traits.
        data: The rows to show; by default the training rows.
        traits: One or two traits, by number; by default the first two.
        labels: A label for each row, to colour by in place of the likeliest class.
        coverage: The share of a class that its ellipse holds.
        given_class: Show only the rows of this likeliest class, at their scores within it.
        by_class: Do that for every class, in panels of a new figure.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes, or the first panel.

    Example:
        >>> lz.plot_trait_map(trait_fit, labels=party)
    """
    shown = _chosen_traits(fit, traits)
    share("coverage", coverage)
    if by_class and (ax is not None or given_class is not None):
        raise ValueError("by_class=True makes its own panels, so it takes no ax= or given_class=.")
    predicted = fit._predict(data, "traits")
    if not by_class:
        member = None if given_class is None else fit._class_place(given_class)
        ax = _draw_map(fit, *predicted, shown, labels, coverage, member, style.axes(ax))
        _full_markers(style.legend(ax))
        return ax
    titles = (style.named("trait", trait) for trait in fit._coordinates["trait"][shown])
    names = [*(style.plain(f"{title} within the class") for title in titles), "density"]
    panels = style.panels(fit._program.n_classes, names[0], names[1], (3.2, 3), share_y=False)
    handles: dict[str, Any] = {}
    for member, (name, size) in enumerate(fit.class_sizes.items()):
        panel = _draw_map(fit, *predicted, shown, labels, coverage, member, panels[member])
        panel.set(
            xlabel="", ylabel="", title=style.plain(f"{style.named('class', name)} ({size:.0%})")
        )
        handles |= dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    for limits in ("xlim", "ylim")[: len(shown)]:
        ends = [getattr(panel, f"get_{limits}")() for panel in panels]
        for panel in panels:
            panel.set(**{limits: (np.min(ends), np.max(ends))})
    if labels is not None:
        _full_markers(style.legend_beside(panels, [*handles.values()]))
    return panels[0]


def plot_traits(
    fit: Fit,
    data: Any = None,
    *,
    trait: Any = 0,
    labels: Any = None,
    coverage: float = 0.9,
    ax: "Axes | None" = None,
) -> "Axes":
    """Rank each class's rows by one trait, each with an interval.

    A row is placed in its likeliest class, at its score within that class.

    Args:
        fit: A fit with traits.
        data: The rows to show; by default the training rows. Of many, 600 evenly ranked are drawn.
        trait: The trait, by name or number.
        labels: A label for each row, to colour by in place of the class.
        coverage: The level of the intervals, which take each row's posterior to be normal.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes.

    Example:
        >>> lz.plot_traits(trait_fit, labels=party)
    """
    trait = fit._trait_place(trait)
    quantile = ndtri(0.5 + share("coverage", coverage) / 2)
    responses, found = fit._predict(data, "moments")
    shares = found.responsibilities[of_row := responses._patterns.of_row]
    moments = found.expectation[of_row, likeliest := shares.argmax(1)]
    means, squares = (part[:, trait] for part in np.split(moments, 2, axis=1))
    errors = quantile * np.sqrt(np.maximum(squares - means**2, 0))
    codes, names = _groups(fit, shares, labels, responses.index)
    ranked = np.lexsort([means, likeliest])
    edges = np.cumsum((responses._weights * responses._answered)[ranked])
    count = min(_MOST_RANKED, max(round(edges[-1]), len(ranked)))
    rows = ranked[edges.searchsorted((np.arange(count) + 0.5) * edges[-1] / count)]
    places = np.arange(count) + 0.04 * count * likeliest[rows]
    ax = style.axes(ax, (8.5, 4.2))
    for code, name in enumerate(names):
        in_class, ink = codes[rows] == code, style.colour(code)
        centres, widths = means[rows[in_class]], errors[rows[in_class]]
        ax.vlines(places[in_class], centres - widths, centres + widths, ink, lw=0.7, alpha=0.3)
        ax.scatter(places[in_class], centres, 6, color=ink, lw=0, label=style.plain(name), zorder=3)
    groups = np.unique(likeliest[rows])
    middles = [places[likeliest[rows] == group].mean() for group in groups]
    classes = fit._coordinates["class"][groups]
    ax.set_xticks(middles, [style.plain(style.named("class", label)) for label in classes])
    ax.tick_params(axis="x", length=0)
    title = style.named("trait", fit._coordinates["trait"][trait])
    ax.set_xlabel("rows, ranked within their likeliest class")
    ax.set_ylabel(style.plain(f"{title}, with {coverage:.0%} intervals"))
    if labels is not None:
        _full_markers(style.legend(ax))
    return ax


def _draw_map(
    fit: Fit,
    responses: Responses,
    found: Prediction,
    shown: list[int],
    labels: Any,
    coverage: float,
    member: int | None,
    ax: "Axes",
) -> "Axes":
    """Draw all the rows, or only those of the class at the position `member`."""
    of_row, separate = responses._patterns.of_row, _has_traits_by_class(fit)
    likeliest = found.responsibilities.argmax(1)
    scores = found.overall
    if separate or member is not None:
        scores = found.expectation[np.arange(len(likeliest)), likeliest]
    scores = scores[of_row][:, shown]
    codes, names = _groups(fit, found.responsibilities[of_row], labels, responses.index)
    within = " within the likeliest class" if separate else ""
    if member is not None:
        codes = np.where(likeliest[of_row] == member, codes, -1)
        within = f" within {style.named('class', fit._coordinates['class'][member])}"
    codes = np.where(responses._answered, codes, -1)
    params = fit._program.pooled(fit._estimate)
    edges = np.histogram_bin_edges(scores[:, 0], 40)
    for code, name in enumerate(names):
        if not (in_class := codes == code).any():
            continue
        look: dict[str, Any] = {"color": style.colour(code), "label": style.plain(name)}
        if len(shown) == 1:
            heights = responses._weights[in_class] / responses.sample_size / (edges[1] - edges[0])
            ax.hist(scores[in_class, 0], edges.tolist(), weights=heights, alpha=0.5, **look)
        else:
            size = np.clip(8000 / len(scores), 2, 22)
            x, y = scores[in_class].T
            ax.scatter(x, y, size, marker=style.marker(code), alpha=0.6, lw=0, **look)

    covariances = params.get("covariances", ()) if fit._program.is_trusted else ()
    if coverage != 0.9 and not (len(covariances) and len(shown) == 2):
        warn("coverage= has no effect, since only a map of two of MCLT's traits has ellipses.")
    if len(covariances):
        fit._warn_of_modes("The classes' outlines are drawn")
    for number, covariance in enumerate(covariances):
        mean, spread = params["means"][number, shown], covariance[np.ix_(shown, shown)]
        ink = style.colour(number) if labels is None else "0.2"
        if len(shown) == 1:
            _draw_density(ax, mean[0], spread[0, 0] ** 0.5, params["weights"][number], ink)
        else:
            name = style.plain(style.cut(fit._coordinates["class"][number], 12))
            _draw_ellipse(ax, mean, spread, coverage, ink, name)
    titles = [
        style.plain(style.named("trait", label) + within)
        for label in fit._coordinates["trait"][shown]
    ]
    ax.set(xlabel=titles[0], ylabel="density" if len(shown) == 1 else titles[1])
    return ax


def _full_markers(legend: Any) -> None:
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set(sizes=[30], alpha=1)


def _has_traits_by_class(fit: Fit) -> bool:
    """Return whether the classes differ in what the traits do to the answers."""
    program = fit._program
    if program.is_trusted and not program.is_constrained:
        return program.n_classes > 1 and fit._alignment.symmetries.separately
    observed = (site.name for site in program.outline.observed)
    direct = any("class" in program.outline.parents.get(name, ()) for name in observed)
    by_class = [
        d
        for n in program.names
        if {"class", "trait"} <= set(d := program.dims[n])
        and program.outline.parameters[n].shape[d.index("class")] > 1
    ]
    shared = [dims for dims in program.dims.values() if "trait" in dims and "class" not in dims]
    return program.n_classes > 1 and direct and bool(by_class or not (shared or program.is_trusted))


def _chosen_traits(fit: Fit, traits: Sequence[int] | None) -> list[int]:
    count = len(fit._coordinates["trait"])
    if count == 0:
        raise TypeError(f"{fit.model!r} has no traits to map.")
    shown = list(range(min(count, 2))) if traits is None else np.ravel(traits).tolist()
    names = list(fit._coordinates["trait"])
    shown = [
        names.index(trait) if trait in names and traits is not None else trait for trait in shown
    ]
    if not set(shown) <= set(range(count)) or not 1 <= len(set(shown)) == len(shown) <= 2:
        raise ValueError(
            f"traits must be one or two different numbers from 0 to {count - 1}, not {traits!r}."
        )
    return shown


def _groups(fit: Fit, shares: np.ndarray, labels: Any, index: pd.Index) -> tuple[np.ndarray, list]:
    if labels is None:
        return shares.argmax(1), [
            style.named("class", label) for label in fit._coordinates["class"]
        ]
    codes, names = pd.factorize(row_labels(labels, index), sort=True)
    if len(names) > _MOST_LABELS:
        raise ValueError(f"A map shows at most {_MOST_LABELS} different labels, not {len(names)}.")
    return codes, list(names)


def _draw_ellipse(
    ax: "Axes", mean: np.ndarray, covariance: np.ndarray, coverage: float, ink: str, name: str
) -> None:
    angles = np.linspace(0, 2 * np.pi, 121)
    circle = np.sqrt(-2 * np.log(1 - coverage)) * np.array([np.cos(angles), np.sin(angles)])
    ax.plot(*(mean[:, None] + np.linalg.cholesky(covariance) @ circle), color=ink, lw=1.5)
    badge = {"boxstyle": "round,pad=0.25", "facecolor": "white", "edgecolor": ink}
    ax.text(mean[0], mean[1], name, ha="center", va="center", size="small", bbox=badge)


def _draw_density(ax: "Axes", mean: float, deviation: float, weight: float, ink: str) -> None:
    """Draw each class's density. The spike of a collapsed class may leave the frame."""
    standard, top = np.linspace(-3.5, 3.5, 141), ax.get_ylim()[1]
    density = weight * np.exp(-(standard**2) / 2) / (deviation * np.sqrt(2 * np.pi))
    ax.plot(mean + deviation * standard, density, color=ink, lw=1.5)
    ax.set_ylim(0, top if density.max() > 2 * top else max(top, 1.05 * density.max()))
