"""Operations on draws, which are dicts of parameter arrays with extra leading dimensions."""

from typing import Any

import numpy as np

from latentzoo.backend.coding import Params


def leading_shape(draws: Params, n_axes: int = 1) -> tuple[int, ...]:
    return next(iter(draws.values())).shape[:n_axes]


def flatten(draws: Params) -> Params:
    """Merge the array dimensions of chain and draw into one."""
    return {name: v.reshape(v.shape[0] * v.shape[1], *v.shape[2:]) for name, v in draws.items()}


def stack(draws: list[Params]) -> Params:
    return {name: np.stack([draw[name] for draw in draws]) for name in draws[0]}


def unstack(draws: Params, most: int | None = None) -> list[Params]:
    """Return a list of the single draws, thinned evenly to no more than `most`."""
    (count,) = leading_shape(draws)
    picks = np.linspace(0, count - 1, min(count, most or count)).round().astype(int)
    return [{name: values[pick] for name, values in draws.items()} for pick in picks]


def unflatten(draws: Params, shape: tuple[int, ...]) -> Params:
    """Invert `flatten`."""
    return {name: values.reshape(*shape, *values.shape[1:]) for name, values in draws.items()}


def take(draws: Params, picks: Any) -> Params:
    return {name: values[picks] for name, values in draws.items()}


def concatenate(parts: list[Params], axis: int = 0) -> Params:
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}
