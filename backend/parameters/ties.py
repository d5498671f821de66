"""Turn the constraints on one parameter into its sets of equal cells and its fixed values."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from latentzoo.backend.parameters.constraints import Axis, Constraint, Equal, Fixed, select
from latentzoo.backend.parameters.ranges import Range, Restricted, Ties
from latentzoo.data.messages import listing

Choices = dict[Constraint, tuple[np.ndarray, np.ndarray]]
"""For each constraint, the free cells that it selects and what each must equal: a value for
`Fixed`, and another cell for `Equal`."""


class Cells(NamedTuple):
    """A parameter before any constraint.

    Attributes:
        axes: The reported parameter's array dimensions. The first `n_outer` are groups or times.
        numbers: The place in the site of each reported cell of one group and time, or -1 for a
            cell that is constant.
        settled: The values that the model itself fixes, and NaN elsewhere. It has the outer axes
            and then those of the site.
        units: The shift and multiplier to the data's scale, which broadcast to `numbers`.
        asked: For each outer axis, whether any answer bears on each reported cell.
    """

    name: str
    axes: list[Axis]
    n_outer: int
    numbers: np.ndarray
    settled: np.ndarray
    units: tuple
    range: Range
    asked: tuple = ()

    def restricted(self, constraints: list[Constraint]) -> Restricted:
        """Return the parameter under these `constraints`, or raise an error if they cannot hold."""
        shape, size, reported = self.settled.shape, self.settled.size, self._reported
        shifts, factors = np.zeros(size + 1), np.ones(size + 1)  # the last is for constant cells
        shifts[reported], factors[reported] = (
            np.broadcast_to(part, reported.shape) for part in self.units
        )
        shifts, factors = shifts[:-1], factors[:-1]
        choices = {constraint: self._choice(constraint) for constraint in constraints}
        sets = self._equal_sets(choices)
        fixed = self._fixed_values(choices, sets, shifts + factors * self.settled.ravel())
        ties = Ties(shape, sets, (fixed - shifts) / factors, shifts, factors)
        found = self.range.restricted(self.name, ties)
        with np.errstate(all="ignore"):
            if not any(self.range.allows(found.example(share)) for share in (0.5, 0.51, 0.9, 1e3)):
                raise self.impossible(constraints)
        return found

    def impossible(self, constraints: list[Constraint]) -> ValueError:
        return ValueError(
            f"No valid {self.name!r} satisfy {', '.join(map(repr, constraints))}. They contradict "
            "each other or the parameter's range: probabilities sum to 1, variances are positive, "
            "thresholds keep their order, and effects on classes sum to 0."
        )

    @property
    def _firsts(self) -> np.ndarray:
        """Return the number of the first cell of each group and time."""
        outer = self.settled.shape[: self.n_outer]
        return np.arange(self.settled.size).reshape(*outer, -1)[..., 0]

    @property
    def _reported(self) -> np.ndarray:
        """Return the cells' `numbers`, extended along the axes of groups and times."""
        return np.where(self.numbers < 0, -1, np.add.outer(self._firsts, self.numbers))

    @property
    def _equals(self) -> np.ndarray:
        """Return, for each cell, one that the model always makes equal to it."""
        inner = self.range.cells(self.settled.shape[self.n_outer :])
        return np.add.outer(self._firsts, inner).ravel()

    def _choice(self, constraint: Constraint) -> tuple[np.ndarray, np.ndarray]:
        """Return a constraint's entry in `Choices`."""
        index, keys = select(constraint, self.axes)
        cells = np.asarray(self._reported[index])
        settled = np.append(self.settled, np.inf)[cells]
        free = np.isnan(settled)
        if not free.any() and not (settled.size and np.all(settled == constraint.value)):
            raise ValueError(
                f"{constraint!r} names nothing that is free: the model itself settles that part "
                f"of {self.name!r}. If that is an item that everybody answered alike, fit other "
                "rows, and score these by that fit's predict_proba or trait_scores."
            )
        if isinstance(constraint, Fixed):
            return cells[free], _spread(constraint, cells.shape)[free]
        _, firsts, places = np.unique(keys[free], return_index=True, return_inverse=True)
        cells, partners, equals = cells[free], cells[free][firsts[places]], self._equals
        if isinstance(constraint, Equal) and (equals[cells] == equals[partners]).all():
            raise ValueError(
                f"{constraint!r} names no two cells that could differ. Give a list of labels along "
                f"one of the axes {listing(axis.name for axis in self.axes)}."
            )
        return cells, partners

    def _equal_sets(self, choices: Choices) -> np.ndarray:
        """Return, for each cell, a number that it shares with all that must equal it."""
        shape, size = self.settled.shape, self.settled.size
        cells, equals, reported = np.arange(size).reshape(shape), self._equals, self._reported
        links, freed = [np.array([cells.ravel(), equals])], np.zeros((self.n_outer, size), bool)
        for constraint, (chosen, partners) in choices.items():
            if isinstance(constraint, Equal):
                links.append(np.array([chosen, partners]))
            elif constraint.frees:
                axis = [axis.name for axis in self.axes].index(constraint.frees)
                freed[axis] |= np.isin(equals, equals[chosen])
        # A cell is the same in all the groups, and at all the times, for which it is not freed.
        for axis, is_freed in enumerate(freed.reshape(-1, *shape)):
            first = np.take_along_axis(cells, is_freed.argmin(axis, keepdims=True), axis)
            links.append(np.array([cells[~is_freed], np.broadcast_to(first, shape)[~is_freed]]))
        for axis, asked in enumerate(self.asked):  # tie a cell without answers to one that has some
            asked = np.broadcast_to(asked, reported.shape)
            first = np.take_along_axis(reported, asked.argmax(axis, keepdims=True), axis)
            idle = ~asked & (reported >= 0) & freed[axis][reported]
            links.append(np.array([reported[idle], np.broadcast_to(first, reported.shape)[idle]]))
        edges = np.hstack(links)
        graph = sparse.coo_array((np.ones(edges.shape[1]), tuple(edges)), (size, size))
        return sparse.csgraph.connected_components(graph, directed=False)[1]

    def _fixed_values(self, choices: Choices, sets: np.ndarray, settled: np.ndarray) -> np.ndarray:
        """Return each cell's fixed value, or NaN. Like `settled`, it is on the data's scale."""
        by_set, known = np.full(sets.max() + 1, np.nan), ~np.isnan(settled)
        by_set[sets[known]] = settled[known]
        for constraint, (cells, given) in choices.items():
            if not isinstance(constraint, Fixed):
                continue
            before, by_set[sets[cells]] = by_set[sets[cells]], given
            if (np.abs(before - given) > 1e-12).any() or (by_set[sets[cells]] != given).any():
                others = [other for other in choices if other != constraint]
                raise ValueError(
                    f"{constraint!r} contradicts {', '.join(map(repr, others)) or 'the model'}: "
                    f"some cell of {self.name!r} would have two values."
                )
        return by_set[sets]


def _spread(constraint: Fixed, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast a `Fixed` value to its cells' `shape`. It may omit dimensions of length 1."""
    value, wide = np.asarray(constraint.value, float), tuple(size for size in shape if size > 1)
    try:
        return np.broadcast_to(value.squeeze(), wide).reshape(shape)
    except ValueError:
        raise ValueError(
            f"{constraint!r} has values of the shape {value.shape} for cells of the shape {wide}."
        ) from None
