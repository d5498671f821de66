"""The library's warning category, and the wording that its messages share."""

import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from inspect import currentframe
from numbers import Integral, Real
from typing import Any

LIMITS = {"starts": 10**5, "chains": 10**4, "draws": 10**6, "warmup": 10**6, "thin": 10**6}
"""The largest value allowed for an argument of each of these names."""


class LatentZooWarning(UserWarning):
    """Something about the data or a fit that deserves a look before the results are used.

    Args:
        *args: The message, as for any warning.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", lz.LatentZooWarning)
    """


def warn(message: str) -> None:
    """Issue a `LatentZooWarning` that points at the calling line in the user's code."""
    frame, level = currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("latentzoo."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LatentZooWarning, stacklevel=level)


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Quote the first few values, and count the rest."""
    texts = [repr(value.item() if hasattr(value, "item") else value) for value in values]
    shown = ", ".join(text if len(text) <= 50 else text[:47] + "..." for text in texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most} more"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Ask "Did you mean ...?" if one of the known names is close, else say nothing."""
    close = get_close_matches(str(name), [str(other) for other in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def share(name: str, value: Any) -> float:
    """Return the argument `name` as a float; raise unless it is strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")
    return float(value)


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return the argument `name` if it is among the `choices`, or raise an error listing them."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {listing(choices, 20)}, not {value!r}."
            f"{suggestion(value, choices)}"
        )
    return str(value)


def whole_number(name: str, value: Any, least: int) -> int:
    """Return the argument `name` as an int; raise unless it is a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > LIMITS.get(name, int(value)):
        raise ValueError(f"{name}={value} is beyond the limit of {LIMITS[name]:,}.")
    return int(value)
