"""The constraints that users put on parameters, and how their labels select cells."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import chain
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from latentzoo.data.messages import listing, suggestion


@dataclass(frozen=True, init=False, repr=False)
class Constraint:
    """A constraint on a `parameter`. `labels` pair a dimension's name with one or more labels."""

    parameter: str
    labels: tuple[tuple[str, Any], ...]
    value: Any

    frees: ClassVar[str | None] = None  # the dimension along which it lets a parameter differ

    def __init__(self, parameter: str, **labels: Any) -> None:
        if not isinstance(parameter, str):
            raise TypeError(f"A constraint starts with a parameter's name, not {parameter!r}.")
        named = {dim.removesuffix("_"): _frozen(given) for dim, given in labels.items()}
        vars(self).update(parameter=parameter, labels=tuple(sorted(named.items())), value=None)

    def __repr__(self) -> str:
        parts = [repr(_thawed(part)) for part in (self.parameter, self.value) if part is not None]
        parts += [f"{d}{'_' * (d == 'class')}={_thawed(labels)!r}" for d, labels in self.labels]
        return f"{type(self).__name__}({', '.join(parts)})"


class Fixed(Constraint):
    """Hold a parameter, or a part of it, at a known value.

    Args:
        parameter: Its name in `fit.params`.
        value: A number in the data's own units, or an array for the cells that are selected.
        **labels: By axis, a label or a list of them, as in xarray's `sel`. Write `class_` for the
            axis "class". `item` also selects an item's responses, levels or thresholds.

    Example:
        >>> lz.LTA(1).constrain(lz.Fixed("slopes", 1, item="crime"))
    """

    def __init__(self, parameter: str, value: Any, **labels: Any) -> None:
        super().__init__(parameter, **labels)
        if (values := np.asarray(value)).dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise ValueError(f"Fixed takes finite numbers for {parameter!r}, not {value!r}.")
        vars(self).update(value=_frozen(values.tolist()))


class Equal(Constraint):
    """Make cells of a parameter equal.

    They are equal along each axis that is given a list, and stay apart along the others. Without
    any list, all the cells that are selected are equal. Two items are compared level by level.

    Args:
        parameter, **labels: As in `Fixed`.

    Example:
        >>> lz.LTA(1).constrain(lz.Equal("slopes", item=["crime", "mx-missile"]))
        >>> lz.LCA(3).constrain(lz.Equal("probs", item="crime", class_=[0, 1]))
    """


class ByGroup(Constraint):
    """Let a parameter, or a part of it, differ between the groups of `Responses(group=...)`.

    The parameter gets a first axis "group". A list in `group=` frees only those groups.

    Args:
        parameter, **labels: As in `Fixed`.

    Example:
        >>> lz.LTA(1).constrain(lz.ByGroup("intercepts", item="crime"))
    """

    frees: ClassVar = "group"


class ByTime(Constraint):
    """Let a parameter of `LatentTransition`'s items differ between the waves.

    The parameter gets an axis "time". A list in `time=` frees only those waves.

    Args:
        parameter, **labels: As in `Fixed`.

    Example:
        >>> lz.LatentTransition(3).constrain(lz.ByTime("probs", item="crime"))
    """

    frees: ClassVar = "time"


KINDS = {kind.__name__: kind for kind in (Fixed, Equal, ByGroup, ByTime)}


class Axis(NamedTuple):
    """An array dimension of a parameter. If its labels belong to items, `items` lists those."""

    name: str
    labels: list
    items: list | None

    @classmethod
    def of(cls, name: str, labels: list, items: list[Hashable]) -> "Axis":
        """Make the `Axis`. A label belongs to an item if it reads "item" or "item=..."."""
        by_text = {str(item): item for item in items}

        def owner(label: Any) -> Hashable:
            text = str(label)
            while text and text not in by_text:
                text = text.rpartition("=")[0]
            return by_text.get(text)

        owners = [] if name in _NOT_OF_ITEMS else [*map(owner, labels)]
        return cls(name, labels, owners if owners and None not in owners else None)

    @property
    def positions(self) -> np.ndarray:
        """Return the position of each label within its item."""
        if self.items is None:
            return np.zeros(len(self.labels), int)
        codes = pd.Series(pd.factorize(pd.Series(self.items, dtype=object))[0])
        return codes.groupby(codes).cumcount().to_numpy()


_NOT_OF_ITEMS = (
    *("class", "class2", "state", "state2", "trait", "trait2", "type", "type2", "factor"),
    *("group", "time", "situation", "block", "power", "power2"),
)


def select(constraint: Constraint, axes: list[Axis]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the index of the cells that a constraint selects, and a number for each of them.
    `Equal` ties together those with the same number."""
    names, selected = [axis.name for axis in axes], [np.arange(len(axis.labels)) for axis in axes]
    of_items = [at for at, axis in enumerate(axes) if axis.items is not None]
    listed, by_item = set(), set()  # the axes that are selected by a list, and by items' names
    for dim, given in constraint.labels:
        if dim in names:
            at = names.index(dim)
        elif dim == "item" and of_items:
            by_item.add(at := of_items[0])
        else:
            raise ValueError(
                f"{constraint!r} names the axis {dim!r}, which {constraint.parameter!r} lacks."
                f"{suggestion(dim, names)} Its axes are {listing(names) or 'none'}."
            )
        known = axes[at].labels if dim in names else axes[at].items or []
        if several := isinstance(given, tuple) and given not in known:
            listed.add(at)
        labels = given if several and given else [given]
        places = [_places(constraint, dim, label, known) for label in labels]
        selected[at] = np.array([p for p in chain(*places) if p in selected[at]], int)
        if dim not in names and len({*map(len, places)}) > 1 and isinstance(constraint, Equal):
            raise ValueError(f"{constraint!r} names items with unequal numbers of levels.")
    keys = []
    for at, (axis, chosen) in enumerate(zip(axes, selected, strict=True)):
        levels = axis.positions[chosen] * (at in by_item or at not in listed)
        keys.append(np.arange(len(chosen)) if listed and at not in listed else levels)
    sizes = [len(axis.labels) for axis in axes]
    return np.ix_(*selected), np.asarray(np.ravel_multi_index(np.ix_(*keys), sizes) if keys else 0)


def _places(constraint: Constraint, dim: str, label: Any, known: list) -> list[int]:
    """Return where a label is among those `known`, by its value or failing that by its text."""
    for same in (lambda other: other == label, lambda other: str(other) == str(label)):
        if places := [place for place, other in enumerate(known) if same(other)]:
            return places
    choices = list(dict.fromkeys(known))
    raise ValueError(
        f"{constraint!r} names {_thawed(label)!r}, but {constraint.parameter!r} has no such {dim}."
        f"{suggestion(label, choices)} It has {listing(choices, 12)}."
    )


def _frozen(given: Any) -> Any:
    if isinstance(given, slice):
        raise TypeError("A constraint takes a label or a list of labels, and no slice.")
    if isinstance(given, np.generic) or getattr(given, "ndim", 1) == 0:
        return given.item()
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(map(_frozen, given)) if several else given


def _thawed(value: Any) -> Any:
    return [*map(_thawed, value)] if isinstance(value, tuple) else value
