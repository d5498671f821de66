"""Grids of models."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Any

import pandas as pd

from latentzoo.data.messages import listing, warn
from latentzoo.inference.registry import FAMILIES
from latentzoo.models.base import Model


def grid(model: type[Model], **settings: Any) -> list[Model]:
    """Make a model for every combination of the settings.

    Args:
        model: A model class, such as `lz.MLTA`.
        **settings: Its arguments, each with one value or several.

    Returns:
        A list of models for `select`, in which equivalent models appear once. A combination that is
        no model, such as Rasch slopes with two traits, is left out with a warning.

    Example:
        >>> lz.grid(lz.MLTA, n_classes=range(1, 5), n_traits=[0, 1, 2])
    """
    if not isinstance(model, type) or not issubclass(model, tuple(FAMILIES)):
        raise TypeError(f"grid takes a model class, such as lz.MLTA, not {model!r}.")
    choices = {
        name: list(given)
        if _depth(given) > model._nesting.get(name, name == "constraints")
        else [given]
        for name, given in settings.items()
    }
    if empty := [name for name, values in choices.items() if not values]:
        raise ValueError(f"There is no value to try for {listing(empty)}.")
    models: dict[Model, Model] = {}
    refusals: dict[tuple[Any, ...], ValueError] = {}
    usable: set[tuple[str, int]] = set()
    for places in product(*(range(len(values)) for values in choices.values())):
        combination = tuple(zip(choices, places, strict=True))
        try:
            candidate = model(**{name: choices[name][place] for name, place in combination})
        except ValueError as error:
            refusals[combination] = error
        else:
            models.setdefault(candidate._simplest(), candidate)
            usable.update(combination)
    for combination, refusal in refusals.items():
        if not usable.issuperset(combination):  # a value that fits no combination is a mistake
            raise refusal
    for reason in dict.fromkeys(map(str, refusals.values())):
        warn(f"Left out of the grid: {reason}")
    return list(models.values())


def _depth(value: Any) -> int:
    """Return how deeply lists are nested in the value. A table counts as a list of lists."""
    if isinstance(value, pd.DataFrame):
        return 2
    if not isinstance(value, Iterable) or isinstance(value, str | Mapping):
        return 0
    return 1 if isinstance(value, Iterator) else 1 + max(map(_depth, value), default=0)
