"""The figures, colours, labels and legends that the plots share."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from textwrap import wrap
from typing import TYPE_CHECKING, Any

import numpy as np

from latentzoo.data.items import Item
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.threads import setting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

# Okabe and Ito's colours, which stay apart under colour blindness, and two more of Tol's.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"),
    *("#56B4E9", "#000000", "#882255", "#999933", "#888888"),
)
_MARKERS = "o^sDvPX<>*p"
_MOST_LABELS = 120
_ROW_LENGTH = 60  # characters
_OFF_SCREEN = ContextVar("off_screen", default=False)


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.8)) -> "Axes":
    """Return the user's axes, or those of a new figure."""
    return _figure(size).subplots() if ax is None else ax


def panels(
    count: int,
    x_label: str,
    y_label: str,
    size: tuple[float, float] = (2.0, 1.75),
    columns: int | None = None,
    share_y: bool = True,
) -> list["Axes"]:
    """Return a new figure's grid of small axes of this `size`. Only the outer ticks have labels."""
    least = count if count <= 5 else min(int(np.ceil(count**0.5)), 7)
    columns = min(count, columns or min(least, least + 1, key=lambda across: -count % across))
    rows = -(-count // columns)
    figure = _figure((1.6 + size[0] * columns, 0.7 + size[1] * rows))
    found = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    for at, panel in enumerate(found):
        outermost: dict[str, Any] = {
            "labelbottom": at + columns >= count,
            "labelleft": not (share_y and at % columns),
        }
        panel.tick_params(labelsize=8, **outermost)
        panel.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(x_label, size=10)
    figure.supylabel(y_label, size=10)
    return found


def _figure(size: tuple[float, float]) -> "Figure":
    if _OFF_SCREEN.get():
        from matplotlib.figure import Figure

        return Figure(size, layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def off_screen() -> AbstractContextManager[None]:
    """Make new figures outside pyplot, so that they need no display and are never shown."""
    return setting(_OFF_SCREEN, True)


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def level_colours(item: Item, for_lines: bool = False) -> list[Any]:
    """Return a colour for each level, in a gradient if the levels are ordered. Colours for bars are
    pale, so that text on them can be read."""
    from matplotlib import colormaps
    from matplotlib.colors import to_rgb

    count = len(item.levels)
    if item.kind == "nominal" and count > 2:
        pale = 0 if for_lines else 0.45
        return [tuple(pale + (1 - pale) * np.array(to_rgb(colour(at)))) for at in range(count)]
    name, (low, high) = ("viridis", (0, 0.88)) if for_lines else ("coolwarm_r", (0.14, 0.84))
    return [*map(tuple, colormaps[name](np.linspace(low, high, count)))]


def dashes(number: int) -> str:
    return ("-", "--", ":", "-.")[number % 4]


def marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def plain(label: Any) -> str:
    """Escape a label, so that Matplotlib neither typesets it as maths nor hides it."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def cut(label: Any, most: int = 40) -> str:
    """Shorten a long label in the middle, since names often differ only at one end."""
    text = str(label)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-most // 2 + 1 :]}"


def short(label: Any, most: int = 40) -> str:
    return plain(cut(label, most))


def named(kind: str, label: Any) -> str:
    """Return a class's or a trait's name if it has one, and otherwise a label like "class 2"."""
    return cut(label) if isinstance(label, str) else f"{kind} {label}"


def names(fit: Fit, axis: str) -> list[str]:
    """Return the names of the fit's classes, traits, states or types, escaped for Matplotlib."""
    return [plain(named(axis, label)) for label in fit._coordinates[axis]]


def suffixes(labels: Iterable[Any]) -> list[str]:
    """Return an ending such as ", women" for each group or wave, or else one empty ending."""
    return [f", {cut(label)}" for label in labels] or [""]


def label_width(labels: Sequence[Any], most: int = _ROW_LENGTH) -> float:
    """Return the approximate width of the longest label, in inches."""
    return 0.0075 * _size(labels) * max(len(cut(label, most)) for label in labels)


def title(ax: "Axes", label: Any) -> None:
    """Title a small panel, on up to two lines."""
    text = cut(label, 46)
    lines = wrap(text, 26) if len(wrap(text, 26)) <= 2 else [text[:23], text[23:]]
    ax.set_title(plain("\n".join(lines)), size=8)


def list_rows(ax: "Axes", labels: Sequence[Any], most: int = _MOST_LABELS) -> None:
    """Label the rows from the top down. If there are more than `most`, label evenly spaced ones."""
    step, texts = -(-len(labels) // most), [short(label, _ROW_LENGTH) for label in labels]
    ax.set_yticks(range(0, len(labels), step), texts[::step], size=_size(labels))
    ax.set_ylim(len(labels) - 0.5, -0.5)


def list_columns(ax: "Axes", labels: Sequence[Any]) -> None:
    step, texts = -(-len(labels) // _MOST_LABELS), [*map(short, labels)]
    turned = len(texts) > 20 or max(map(len, texts)) > 7
    ax.set_xticks(
        range(0, len(texts), step), texts[::step], size=_size(labels), rotation=90 * turned
    )


def integer_ticks(ax: "Axes") -> None:
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def legend(ax: "Axes") -> "Legend":
    """Put the legend beside the axes, where it hides nothing."""
    return ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def legend_beside(grid: Sequence["Axes"], handles: Sequence[Any]) -> "Legend":
    """Put one legend beside a whole figure of `panels`."""
    place: dict[str, Any] = {"loc": "outside right upper"}
    return grid[0].figure.legend(handles=handles, frameon=False, **place)


def legend_below(ax: "Axes", handles: Sequence[Any]) -> None:
    """Put the legend in rows under the axes, clear of their label."""
    from matplotlib.transforms import offset_copy

    below = offset_copy(ax.transAxes, ax.figure, y=-34, units="points")  # type: ignore[arg-type]
    longest = max(len(handle.get_label()) for handle in handles)
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": below,
    }
    ax.legend(
        handles=handles, ncols=max(2, 90 // (longest + 5)), fontsize=9, frameon=False, **place
    )


def _size(labels: Sequence[Any]) -> float:
    return 9 if len(labels) <= 30 else 7.5
