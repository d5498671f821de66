"""The probabilities of answers along a trait."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from latentzoo.analysis.plots import style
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
    coding, sizes = program.layout, np.array(program.layout.sizes)
    chosen = np.flatnonzero(fit.responses._chosen(items) & (sizes > 1))
    if not len(chosen):
        raise ValueError("Response curves are for categorical items that vary.")
    in_panels = ax is None and len(chosen) > 1
    every = given_class is None and (len(chosen) == 1 or (in_panels and sizes[chosen].max() == 2))
    members = list(range(program.n_classes)) if every else [place]
    names = [style.named("class", name) for name in fit._coordinates["class"]]
    views = [fit]
    if averaging.differs_by_group(fit):
        views = [*map(fit._in_group, range(coding.n_groups))]
    # A curve for each class within each group.
    groups = [(member, number) for number in range(len(views)) for member in members]
    suffixes = (
        [f", {style.cut(label)}" for label in program.labels["group"]] if len(views) > 1 else [""]
    )

    def curves_of(params: Any) -> np.ndarray:
        sides = (view._program.layout.typical_side() for view in views)
        each = (averaging.along_trait(program, trait, params, _ALONG, side)[0] for side in sides)
        return np.concatenate([np.asarray(array)[members] for array in each])

    each = np.array([*map(curves_of, averaging.some_draws(fit))])
    means, bands = each.mean(0), np.quantile(each, [tail, 1 - tail], axis=0)
    steepness = np.ptp(means, axis=1).max(0)

    def responses(item: Any) -> np.ndarray:
        """Return the responses to draw. A binary item shows only its second level."""
        return np.flatnonzero(coding.item_of == item)[int(sizes[item] == 2) :]

    def draw(ax: "Axes", group: int, response: int, ink: object, dash: int, label: str) -> None:
        curve = means[group, :, response]
        view = groups[group][1]
        dash, label = view if len(views) > 1 else dash, label + suffixes[view]
        ax.plot(_ALONG, curve, style.dashes(dash), color=ink, lw=1.4, label=style.short(label))
        if fit._draws is not None:
            ax.fill_between(_ALONG, *bands[:, group, :, response], color=ink, alpha=0.2, lw=0)

    within = f" in {names[place]}" if len(members) < program.n_classes else ""
    across = style.plain(
        f"{style.named('trait', fit._coordinates['trait'][trait])}{within}, in standard deviations"
    )
    labels = _labels(fit)
    if in_panels:
        ranked = sorted(chosen, key=lambda item: -steepness[responses(item)].max())
        shown = [(item, fit.responses.items[item]) for item in sorted(ranked[:_MOST_PANELS])]
        alike = len({item.levels if len(item.levels) > 2 else () for _, item in shown}) == 1
        panels = style.panels(len(shown), across, "probability")
        for panel, (at, item) in zip(panels, shown, strict=True):
            places, inks = responses(at), style.level_colours(item, for_lines=True)
            for group, level in np.ndindex(len(groups), len(places)):
                ink = style.colour(groups[group][0]) if len(places) == 1 else inks[level]
                name = names[groups[group][0]] if len(places) == 1 else str(item.levels[level])
                draw(panel, group, places[level], ink, 0, name)
            style.title(
                panel, labels[places[0]] if len(places) == 1 else fit.responses._caption(item.name)
            )
            panel.set(xlim=(-3, 3), ylim=(-0.02, 1.02), xticks=[-2, 0, 2], yticks=[0, 0.5, 1])
            if len(places) > 1 and not alike:
                panel.legend(fontsize=5.5, frameon=False, handlelength=0.8, labelspacing=0.1)
        if alike and len(panels[0].lines) > 1:
            style.legend_beside(panels, panels[0].lines)
        return panels[0]

    ax, drawn = style.axes(ax, (8, 4.8)), np.concatenate([*map(responses, chosen)])
    curves = [(group, response) for group in range(len(groups)) for response in drawn]
    steepest = sorted(curves, key=lambda key: -np.ptp(means[key[0], :, key[1]]))[:10]
    named = [key for key in curves if len(curves) <= _MOST_NAMED or key in steepest]
    for group, response in curves:
        if (group, response) not in named:
            ax.plot(_ALONG, means[group, :, response], color="0.8", lw=0.7, zorder=1)
        elif len(members) > 1:
            label = f"{names[groups[group][0]]}: {labels[response]}"
            draw(ax, group, response, style.colour(groups[group][0]), response - drawn[0], label)
        else:
            rank = [*dict.fromkeys(label for _, label in named)].index(response)
            draw(ax, group, response, style.colour(rank), rank // 10, labels[response])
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
    groups = (
        [f", {style.cut(label)}" for label in found.indexes["group"]] if found.ndim > 2 else [""]
    )
    values, along = found.to_numpy().reshape(-1, *found.shape[-2:]), found["value"]
    ax = style.axes(ax, (8, 4.8))
    for number, (of_group, group) in enumerate(zip(values, groups, strict=True)):
        label = style.plain(f"all items{group}")
        ax.plot(along, of_group.sum(1), style.dashes(number), color="0.1", lw=2.4, label=label)
    peaks = values[0].max(0)
    for rank, item in enumerate(np.argsort(-peaks, kind="stable")[: np.count_nonzero(peaks)]):
        look: dict[str, Any] = {
            "color": style.colour(rank),
            "label": style.short(fit.responses._caption(found.indexes["item"][item])),
        }
        look = look if rank < 10 else {"color": "0.8"}
        ax.plot(along, values[0, :, item], lw=1, **look)
    name = style.named("trait", fit._coordinates["trait"][fit._trait_place(trait)])
    ax.set(
        xlabel=style.plain(f"{name}, in standard deviations"), ylabel="information", ylim=(0, None)
    )
    style.legend(ax)
    return ax


def _labels(fit: Fit) -> list[str]:
    """Return an "item=level" for each response."""
    return [
        f"{fit.responses._caption(item.name)}={level}"
        for item in fit.responses.items
        for level in item.levels or [""]
    ]
