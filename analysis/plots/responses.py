"""The probabilities of answers along a trait."""

from collections.abc import Hashable, Iterable
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from latentzoo.analysis.plots import style
from latentzoo.analysis.plots.profiles import response_lines
from latentzoo.analysis.readouts import averaging
from latentzoo.analysis.readouts.information import item_information
from latentzoo.data.messages import share, warn
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.threads import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALONG = np.linspace(-3, 3, 61)
_MOST_NAMED = 20  # curves in a legend
_MOST_PANELS = 120


@in_float64
def plot_response_curves(
    fit: Fit,
    items: Hashable | Iterable[Hashable] | None = None,
    *,
    trait: Any = 0,
    given_class: Any = None,
    coverage: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the probabilities of answers along one trait, with the others at the class's centre.

    Each item gets a panel of its own, and a posterior gives each curve a credible band. Where the
    items differ by group, each group has its own dashes.

    Args:
        fit: A fit with traits.
        items: By default all the categorical ones, up to the 120 steepest.
        trait: The trait, by name or number.
        given_class: The class to draw. By default all for one item or for panels of binary items,
            and otherwise the largest.
        coverage: The level of the bands.
        ax: Matplotlib axes to draw all the items on. Of more than 20 curves, the ten steepest are
            then named.

    Returns:
        The axes, or the first panel; `.figure` has them all.

    Example:
        >>> lz.plot_response_curves(trait_fit, votes.columns[:4])
    """
    program, tail = fit._row_program, (1 - share("coverage", coverage)) / 2
    trait = fit._trait_place(trait)
    place = 0 if given_class is None else fit._class_place(given_class)
    if coverage != 0.95 and fit._draws is None:
        warn("coverage= has no effect, since only a posterior has bands.")
    sizes = np.array(program.layout.sizes)
    chosen = np.flatnonzero(fit.responses._chosen(items) & (sizes > 1))
    if not len(chosen):
        raise ValueError("Response curves are for categorical items that vary.")
    in_panels = ax is None and len(chosen) > 1
    every = given_class is None and (len(chosen) == 1 or (in_panels and sizes[chosen].max() == 2))
    members = list(range(program.n_classes)) if every else [place]
    names = [style.named("class", name) for name in fit._coordinates["class"]]
    views = averaging.in_groups(fit) if averaging.differs_by_group(fit) else [fit]
    sides = [view._program.layout.typical_side() for view in views]
    suffixes = style.suffixes(program.labels["group"] if len(views) > 1 else ())
    lines = response_lines(fit, chosen)

    def curves_of(params: Any) -> np.ndarray:
        """Return the (curve, value) probabilities, by group, then class, then response."""
        found = [averaging.along_trait(program, trait, params, _ALONG, side)[0] for side in sides]
        return np.array(found)[:, members][..., lines.index].mT.reshape(-1, len(_ALONG))

    each = np.array([*map(curves_of, averaging.some_draws(fit))])
    means, bands = each.mean(0), np.quantile(each, [tail, 1 - tail], axis=0)
    keys = product(range(len(views)), members, lines.index)
    curves = pd.DataFrame(keys, columns=["group", "member", "response"]).join(lines, "response")
    curves["steepness"] = np.ptp(means, axis=1)

    def draw(ax: "Axes", curve: Any, ink: object, label: str, dash: int = 0) -> None:
        dashes = style.dashes(curve.group if len(views) > 1 else dash)
        label = style.short(label + suffixes[curve.group])
        ax.plot(_ALONG, means[curve.Index], dashes, color=ink, lw=1.4, label=label)
        if fit._draws is not None:
            ax.fill_between(_ALONG, *bands[:, curve.Index], color=ink, alpha=0.2, lw=0)

    within = style.plain(f" in {names[place]}") if len(members) < program.n_classes else ""
    across = f"{style.names(fit, 'trait')[trait]}{within}, in standard deviations"
    if in_panels:
        steepest = curves.groupby("item")["steepness"].max().nlargest(_MOST_PANELS)
        shown = {at: fit.responses.items[at] for at in sorted(steepest.index)}
        alike = len({item.levels if len(item.levels) > 2 else () for item in shown.values()}) == 1
        panels = style.panels(len(shown), across, "probability")
        for panel, (at, item) in zip(panels, shown.items(), strict=True):
            binary, inks = len(item.levels) == 2, style.level_colours(item, for_lines=True)
            for curve in curves[curves["item"] == at].itertuples():
                if binary:
                    draw(panel, curve, style.colour(curve.member), names[curve.member])
                else:
                    level = program.layout.level_of[curve.response]
                    draw(panel, curve, inks[level], str(item.levels[level]))
            style.title(panel, curve.label if binary else curve.caption)
            panel.set(xlim=(-3, 3), ylim=(-0.02, 1.02), xticks=[-2, 0, 2], yticks=[0, 0.5, 1])
            if not binary and not alike:
                panel.legend(fontsize=5.5, frameon=False, handlelength=0.8, labelspacing=0.1)
        if alike and len(panels[0].lines) > 1:
            style.legend_beside(panels, panels[0].lines)
        return panels[0]

    ax = style.axes(ax, (8, 4.8))
    named = curves if len(curves) <= _MOST_NAMED else curves.nlargest(10, "steepness").sort_index()
    for curve in curves.itertuples():
        if curve.Index not in named.index:
            ax.plot(_ALONG, means[curve.Index], color="0.8", lw=0.7, zorder=1)
        elif len(members) > 1:
            label = f"{names[curve.member]}: {curve.label}"
            draw(ax, curve, style.colour(curve.member), label, curve.response - lines.index[0])
        else:
            rank = list(named["response"].unique()).index(curve.response)
            draw(ax, curve, style.colour(rank), curve.label, rank // 10)
    ax.set(xlabel=across, ylabel="probability", ylim=(-0.02, 1.02))
    style.legend(ax)
    return ax


def plot_information(
    fit: Fit, *, trait: Any = 0, given_class: Any = 0, ax: "Axes | None" = None
) -> "Axes":
    """Plot the information about a trait: of the whole test, and of each item.

    Args:
        fit, trait: As in `item_information`. Where the items differ by group, each group has a
            curve for the whole test, and the items' are those of the first.
        given_class: The class to draw.
        ax: Matplotlib axes to draw on.

    Returns:
        The axes. Of more than ten items, the ten most informative are named.

    Example:
        >>> lz.plot_information(trait_fit)
    """
    found = item_information(fit, trait=trait).isel({"class": fit._class_place(given_class)})
    groups = style.suffixes(found.indexes.get("group", ()))
    values, along = found.to_numpy().reshape(-1, *found.shape[-2:]), found["value"]
    ax = style.axes(ax, (8, 4.8))
    for number, (of_group, group) in enumerate(zip(values, groups, strict=True)):
        label = style.plain(f"all items{group}")
        ax.plot(along, of_group.sum(1), style.dashes(number), color="0.1", lw=2.4, label=label)
    peaks = values[0].max(0)
    for rank, item in enumerate(np.argsort(-peaks, kind="stable")[: np.count_nonzero(peaks)]):
        if rank < 10:
            label = style.short(fit.responses._caption(found.indexes["item"][item]))
            ax.plot(along, values[0, :, item], color=style.colour(rank), lw=1, label=label)
        else:
            ax.plot(along, values[0, :, item], color="0.8", lw=1)
    name = style.names(fit, "trait")[fit._trait_place(trait)]
    ax.set(xlabel=f"{name}, in standard deviations", ylabel="information", ylim=(0, None))
    style.legend(ax)
    return ax
