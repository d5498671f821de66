"""What the plots share. Matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under colour blindness, and two more of Tol's.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"),
    *("#56B4E9", "#000000", "#882255", "#999933", "#888888"),
)
_MARKERS = "o^sDvPX<>*p"


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.8)) -> "Axes":
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def plain(label: Any) -> str:
    """A user's label as text, which Matplotlib will neither typeset as maths nor hide."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
