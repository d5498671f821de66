"""From the constraints on one parameter to its sets of equal cells and its fixed values."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from latentzoo.backend.parameters.constraints import Axis, Constraint, Equal, Fixed, Selected
from latentzoo.backend.parameters.ranges import Range, Restricted, Ties
from latentzoo.data.messages import listing


class Cells(NamedTuple):
    """A parameter before any constraint.

    Attributes:
        axes: As it is reported. The first `n_outer` are those of groups or times.
        numbers: Along the other axes: each reported cell's number in the site, or -1 if constant.
        settled: In the site's shape, after the outer axes: the model's own values, or NaN.
        units: The shift and the factor to the user's units, which broadcast to `numbers`.
        asked: For each outer axis, over the reported cells: whether any answer bears on them.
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
        """Or the reason why these `constraints` cannot hold."""
        shape, size = self.settled.shape, self.settled.size
        inner = int(np.prod(shape[self.n_outer :]))
        firsts = np.arange(0, size, inner).reshape(shape[: self.n_outer] + (1,) * self.numbers.ndim)
        reported = np.where(self.numbers < 0, -1, firsts + self.numbers)
        shifts, factors = np.zeros(size + 1), np.ones(size + 1)
        shifts[reported], factors[reported] = (
            np.broadcast_to(u, reported.shape) for u in self.units
        )
        cells = np.arange(size).reshape(shape)
        twins = (cells - cells % inner + self.range.cells(shape[self.n_outer :])).ravel()
        settled = np.append(shifts[:-1] + factors[:-1] * self.settled.ravel(), 0)

        links = [np.array([cells.ravel(), twins])]
        freed = np.zeros((self.n_outer, size), bool)
        owners: list[tuple[np.ndarray, np.ndarray, Constraint]] = []
        for constraint in constraints:
            selected = Selected.of(constraint, self.axes)
            chosen = np.asarray(reported[np.ix_(*selected.places)])
            if not (free := np.isnan(settled[chosen])).any() and not self._agrees(
                constraint, chosen
            ):
                raise ValueError(
                    f"{constraint!r} names nothing that is free: the model itself settles that "
                    f"part of {self.name!r}."
                )
            if isinstance(constraint, Fixed):
                owners.append((chosen[free], _spread(constraint, selected)[free], constraint))
            elif isinstance(constraint, Equal):
                links.append(self._equalities(constraint, chosen[free], selected, free, twins))
            else:
                axis = [axis.name for axis in self.axes].index(str(constraint.frees))
                freed[axis] |= np.isin(twins, twins[chosen[free]])
        for axis, own in enumerate(freed.reshape(-1, *shape)):
            first = np.take_along_axis(cells, own.argmin(axis, keepdims=True), axis)
            links.append(np.array([cells[~own], np.broadcast_to(first, shape)[~own]]))
        for axis, asked in enumerate(self.asked):  # a cell without answers stays tied to one with
            asked = np.broadcast_to(asked, reported.shape)
            first = np.take_along_axis(reported, asked.argmax(axis, keepdims=True), axis)
            idle = ~asked & (reported >= 0) & freed[axis][reported]
            links.append(np.array([reported[idle], np.broadcast_to(first, reported.shape)[idle]]))
        edges = np.hstack(links)
        graph = sparse.coo_array((np.ones(edges.shape[1]), tuple(edges)), (size, size))
        sets = sparse.csgraph.connected_components(graph, directed=False)[1]

        by_set = np.full(sets.max() + 1, np.nan)
        known = np.flatnonzero(~np.isnan(settled[:-1]))
        by_set[sets[known]] = settled[known]
        for own, given, constraint in owners:
            before, by_set[sets[own]] = by_set[sets[own]], given
            if (np.abs(before - given) > 1e-12).any() or (by_set[sets[own]] != given).any():
                others = [other for other in constraints if other is not constraint]
                raise ValueError(
                    f"{constraint!r} contradicts {', '.join(map(repr, others)) or 'the model'}: "
                    f"some cell of {self.name!r} would have two values."
                )
        fixed = (by_set[sets] - shifts[:-1]) / factors[:-1]
        found = self.range.restricted(
            self.name, Ties(shape, sets, fixed, shifts[:-1], factors[:-1])
        )
        with np.errstate(all="ignore"):
            if not any(self.range.allows(found.example(share)) for share in (0.5, 0.51, 0.9, 1e3)):
                raise self.impossible(constraints)
        return found

    def impossible(self, constraints: list[Constraint]) -> ValueError:
        return ValueError(
            f"No valid {self.name!r} keep to {', '.join(map(repr, constraints))}. They contradict "
            "each other or the parameter's range: probabilities sum to 1, variances are positive, "
            "thresholds keep their order, and effects on classes sum to 0."
        )

    def _agrees(self, constraint: Constraint, chosen: np.ndarray) -> bool:
        """Whether it only repeats what the model settles."""
        own = np.append(self.settled, np.nan)[chosen]
        return (
            isinstance(constraint, Fixed) and own.size > 0 and bool(np.all(own == constraint.value))
        )

    def _equalities(
        self,
        constraint: Equal,
        chosen: np.ndarray,
        selected: Selected,
        free: np.ndarray,
        twins: np.ndarray,
    ) -> np.ndarray:
        keys = np.broadcast_to(selected.equal_sets(self.axes), free.shape)[free]
        _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        if (twins[chosen] == twins[chosen[firsts][places]]).all():
            raise ValueError(
                f"{constraint!r} names no two cells that could differ. Give a list of labels along "
                f"one of the axes {listing(axis.name for axis in self.axes)}."
            )
        return np.array([chosen, chosen[firsts][places]])


def _spread(constraint: Fixed, selected: Selected) -> np.ndarray:
    """Its value over the selection, whose axes of one cell it may leave out."""
    shape, value = tuple(map(len, selected.places)), np.asarray(constraint.value, float)
    wide = tuple(size for size in shape if size > 1)
    try:
        return np.broadcast_to(value.squeeze(), wide).reshape(shape)
    except ValueError:
        raise ValueError(
            f"{constraint!r} has values of the shape {value.shape} for cells of the shape {wide}."
        ) from None
