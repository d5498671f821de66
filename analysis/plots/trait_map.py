"""Plot the rows' trait scores: as a map, or ranked within their classes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from latentzoo.analysis.plots import style
from latentzoo.analysis.relations.agreement import row_labels
from latentzoo.data.messages import share, warn
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.labels import place
from latentzoo.models.family import Family
from latentzoo.models.mclt import MCLT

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
    responses, found = fit._predict(data, "traits")
    of_row, classes = responses._patterns.of_row, style.names(fit, "class")
    likeliest = found.responsibilities.argmax(1)[of_row]
    codes, names = _colour_codes(fit, likeliest, labels, responses.index)
    rows, within = responses._answered, ""
    if by_class:
        within = " within the class"
    elif given_class is not None:
        member = fit._class_place(given_class)
        rows, within = rows & (likeliest == member), f" within {classes[member]}"
    elif _has_traits_by_class(fit):
        within = " within the likeliest class"
    scores = (found.expectation[of_row, likeliest] if within else found.overall[of_row])[:, shown]
    titles = [*(style.names(fit, "trait")[trait] + within for trait in shown), "density"]
    edges = np.histogram_bin_edges(scores[:, 0], 40)
    heights = responses._weights / responses.sample_size / (edges[1] - edges[0])

    def draw(ax: "Axes", rows: np.ndarray) -> None:
        for code in np.unique(codes[rows & (codes >= 0)]):
            look: dict[str, Any] = {"color": style.colour(code), "label": names[code]}
            these = rows & (codes == code)
            if len(shown) == 1:
                ax.hist(scores[these, 0], edges.tolist(), weights=heights[these], alpha=0.5, **look)
            else:
                (x, y), size = scores[these].T, np.clip(8000 / len(scores), 2, 22)
                ax.scatter(x, y, size, marker=style.marker(code), alpha=0.6, lw=0, **look)
        _draw_classes(ax, fit, shown, coverage, coloured=labels is None)

    if not by_class:
        ax = style.axes(ax)
        draw(ax, rows)
        ax.set(xlabel=titles[0], ylabel=titles[1])
        _full_markers(style.legend(ax))
        return ax
    panels = style.panels(len(classes), titles[0], titles[1], (3.2, 3), share_y=False)
    handles: dict[str, Any] = {}
    for member, (panel, size) in enumerate(zip(panels, fit.class_sizes, strict=True)):
        draw(panel, rows & (likeliest == member))
        panel.set_title(f"{classes[member]} ({size:.0%})")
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
    of_row = responses._patterns.of_row
    likeliest = found.responsibilities.argmax(1)[of_row]
    moments = found.expectation[of_row, likeliest]
    means, squares = (part[:, trait] for part in np.split(moments, 2, axis=1))
    errors = quantile * np.sqrt(np.maximum(squares - means**2, 0))
    codes, names = _colour_codes(fit, likeliest, labels, responses.index)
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
        ax.scatter(places[in_class], centres, 6, color=ink, lw=0, label=name, zorder=3)
    groups = np.unique(likeliest[rows])
    middles = [places[likeliest[rows] == group].mean() for group in groups]
    ax.set_xticks(middles, np.take(style.names(fit, "class"), groups))
    ax.tick_params(axis="x", length=0)
    ax.set_xlabel("rows, ranked within their likeliest class")
    ax.set_ylabel(f"{style.names(fit, 'trait')[trait]}, with {coverage:.0%} intervals")
    if labels is not None:
        _full_markers(style.legend(ax))
    return ax


def _draw_classes(ax: "Axes", fit: Fit, shown: list[int], coverage: float, coloured: bool) -> None:
    """Draw each class's normal distribution of the traits, if the model estimates one: as a density
    for one trait, and as an ellipse for two."""
    params = fit._program.pooled(fit._estimate)
    covariances = params.get("covariances", ()) if isinstance(fit.model, MCLT) else ()
    if coverage != 0.9 and not (len(covariances) and len(shown) == 2):
        warn("coverage= has no effect, since only a map of two of MCLT's traits has ellipses.")
    if len(covariances):
        fit._warn_of_modes("The classes' outlines are drawn")
    angles, standard = np.linspace(0, 2 * np.pi, 121), np.linspace(-3.5, 3.5, 141)
    circle = np.sqrt(-2 * np.log(1 - coverage)) * np.array([np.cos(angles), np.sin(angles)])
    normal = np.exp(-(standard**2) / 2) / np.sqrt(2 * np.pi)
    for number, covariance in enumerate(covariances):
        mean, spread = params["means"][number, shown], covariance[np.ix_(shown, shown)]
        ink = style.colour(number) if coloured else "0.2"
        if len(shown) == 1:
            deviation, top = spread[0, 0] ** 0.5, ax.get_ylim()[1]
            density = params["weights"][number] * normal / deviation
            ax.plot(mean + deviation * standard, density, color=ink, lw=1.5)
            # The spike of a collapsed class is allowed to leave the frame.
            ax.set_ylim(0, top if density.max() > 2 * top else max(top, 1.05 * density.max()))
        else:
            ax.plot(*(mean[:, None] + np.linalg.cholesky(spread) @ circle), color=ink, lw=1.5)
            name = style.short(fit._coordinates["class"][number], 12)
            badge = {"boxstyle": "round,pad=0.25", "facecolor": "white", "edgecolor": ink}
            ax.text(mean[0], mean[1], name, ha="center", va="center", size="small", bbox=badge)


def _full_markers(legend: Any) -> None:
    """Make the legend's markers large and opaque, however faint the points are."""
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set(sizes=[30], alpha=1)


def _has_traits_by_class(fit: Fit) -> bool:
    """Return whether the traits' effects on the answers differ between the classes."""
    program, is_family = fit._program, isinstance(fit.model, Family)
    if is_family and not program.is_constrained:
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
    return program.n_classes > 1 and direct and bool(by_class or not (shared or is_family))


def _chosen_traits(fit: Fit, traits: Sequence[int] | None) -> list[int]:
    known = fit._coordinates["trait"]
    if not len(known):
        raise TypeError(f"{fit.model!r} has no traits to map.")
    given = known[:2] if traits is None else np.ravel(traits).tolist()
    shown = [place(known, "traits", trait) for trait in given]
    if not 1 <= len(set(shown)) == len(shown) <= 2:
        raise ValueError(f"traits must name one or two different traits, not {traits!r}.")
    return shown


def _colour_codes(
    fit: Fit, likeliest: np.ndarray, labels: Any, index: pd.Index
) -> tuple[np.ndarray, list[str]]:
    """Return each row's colour number, from its label or else its class, and the colours' names."""
    if labels is None:
        return likeliest, style.names(fit, "class")
    codes, names = pd.factorize(row_labels(labels, index), sort=True)
    if len(names) > _MOST_LABELS:
        raise ValueError(f"A map shows at most {_MOST_LABELS} different labels, not {len(names)}.")
    return codes, [*map(style.plain, names)]
