"""What the plots share. Matplotlib is imported only when one is drawn."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

# Okabe and Ito's colours, which stay apart under colour blindness, and two more of Tol's.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"),
    *("#56B4E9", "#000000", "#882255", "#999933", "#888888"),
)
_MARKERS = "o^sDvPX<>*p"
_MOST_LABELS = 120
_OFF_SCREEN = ContextVar("off_screen", default=False)


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.8)) -> "Axes":
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    if _OFF_SCREEN.get():
        from matplotlib.figure import Figure

        return Figure(size, layout="constrained").subplots()
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


@contextmanager
def off_screen() -> Iterator[None]:
    """Within, new figures are not pyplot's, and so need no display and are never shown."""
    token = _OFF_SCREEN.set(True)
    try:
        yield
    finally:
        _OFF_SCREEN.reset(token)


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def plain(label: Any) -> str:
    """A user's label as text, which Matplotlib will neither typeset as maths nor hide."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def short(label: Any, most: int = 40) -> str:
    """`plain`, and cut in the middle if long: names often differ only at one end."""
    text = str(label)
    return plain(text if len(text) <= most else f"{text[: most // 2]}…{text[-most // 2 + 1 :]}")


def list_rows(ax: "Axes", labels: Sequence[Any], most: int = _MOST_LABELS) -> None:
    """Name the rows from the top; of very many, only some."""
    step = -(-len(labels) // most)
    ax.set_yticks(range(0, len(labels), step), [*map(short, labels[::step])], size=_size(labels))
    ax.set_ylim(len(labels) - 0.5, -0.5)


def list_columns(ax: "Axes", labels: Sequence[Any]) -> None:
    step, texts = -(-len(labels) // _MOST_LABELS), [*map(short, labels)]
    turned = len(texts) > 20 or max(map(len, texts)) > 7
    ax.set_xticks(
        range(0, len(texts), step), texts[::step], size=_size(labels), rotation=90 * turned
    )


def legend(ax: "Axes") -> "Legend":
    """Beside the axes, where it hides nothing."""
    return ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _size(labels: Sequence[Any]) -> float:
    return 9 if len(labels) <= 30 else 7.5
