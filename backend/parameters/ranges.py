"""The values that a parameter can take once some of its cells are fixed or tied together.

The free cells are placed in turn, each within the interval that those before it leave open. So any
values of the new sample sites give a valid parameter that keeps to the constraints.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from itertools import chain
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.linalg import null_space

from latentzoo.backend.coding import TINY, AnyArray, Params, take
from latentzoo.backend.parameters import stock

Shape = tuple[int, ...]


class Ties(NamedTuple):
    """Which cells of a parameter are equal or fixed. Each array has an entry for each cell.

    Cells with the same number in `sets` are equal on the data's scale, where a cell's value is
    `shifts + factors * value`.
    """

    shape: Shape
    sets: np.ndarray
    fixed: np.ndarray  # NaN for a cell that is free
    shifts: np.ndarray
    factors: np.ndarray

    @classmethod
    def none(cls, shape: Shape) -> "Ties":
        ones = np.ones(shape).ravel()
        return cls(shape, np.arange(len(ones)), np.nan * ones, 0 * ones, ones)

    def leaders(self, cells: np.ndarray) -> np.ndarray:
        """Return the first of these `cells` in each set of equal cells that is not fixed."""
        cells = cells[np.isnan(self.fixed[cells])]
        return cells[np.sort(np.unique(self.sets[cells], return_index=True)[1])]


class Step(NamedTuple):
    """One step in building a parameter. It sets some `cells` to `origin + scale * x`.

    Attributes:
        site: The suffix of the sample site that x comes from: "free" for any number, "gaps" for a
            positive one, and "shares" for one from 0 to 1. With None, x is 1.
        cells: One cell from each of several sets of equal cells. The others are copied from it.
        interval: Returns the origin and the scale, from all the cells so far with a 0 appended.
        beta: The two concentrations of the beta prior of each share.
    """

    site: str | None
    cells: np.ndarray
    interval: Callable[[AnyArray], tuple[Any, Any]] = lambda values: (0, 1)
    beta: Any = None


@dataclass(frozen=True, eq=False)
class Range:
    """The range of a parameter whose cells can each take any value in their prior's support.

    Attributes:
        prior: The prior of a free cell. By default it is that of the parameter's own site.
        sources: The sample sites that the program computes the parameter from.
        shared: Whether the program repeats one value along the first axis.
    """

    _: KW_ONLY
    prior: Any = None
    sources: tuple[str, ...] = ()
    shared: bool = False

    are_probabilities: ClassVar = False

    def cells(self, shape: Shape) -> np.ndarray:
        """Number the cells of this `shape`, with one number for cells that are always equal."""
        cells = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return np.broadcast_to(cells[:1], shape) if self.shared else cells

    def settled(self, shape: Shape) -> np.ndarray:
        """Return an array of this `shape` with the values that never vary, and NaN elsewhere."""
        return np.full(shape, np.nan)

    def restricted(self, name: str, ties: Ties) -> "Restricted":
        return Restricted(name, ties, [step for step in self.steps(ties) if len(step.cells)], self)

    def steps(self, ties: Ties) -> Iterator[Step]:
        yield Step("free", ties.leaders(np.arange(len(ties.sets))))

    def allows(self, values: np.ndarray) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class _InRows(Range):
    """A range whose cells restrict each other within rows. `rows` gives the row of each place along
    the last dimension, or -1 if it is in none. By default, all of them form one row."""

    rows: Any = None

    def _table(self, shape: Shape) -> np.ndarray:
        """Return a table of the cells in each row, with -1 past the row's end."""
        labels = np.zeros(shape[-1], int) if self.rows is None else np.asarray(self.rows)
        places = _padded([np.flatnonzero(labels == row) for row in np.unique(labels[labels >= 0])])
        firsts = np.arange(0, np.prod(shape), shape[-1])[:, None, None]
        return np.where(places < 0, -1, firsts + places).reshape(-1, places.shape[1])

    def _open(self, ties: Ties) -> tuple[np.ndarray, list[list[int]], dict[int, list[int]]]:
        """Return the `_table`, the free cells of each row, and the rows that each set is in."""
        table, rows_of = self._table(ties.shape), defaultdict(list)
        free = [[c for c in row if c >= 0 and np.isnan(ties.fixed[c])] for row in table.tolist()]
        for row, cells in enumerate(free):
            for cell in cells:
                rows_of[ties.sets[cell]].append(row)
        return table, free, rows_of


@dataclass(frozen=True, eq=False)
class Simplex(_InRows):
    """Probabilities that sum to 1 in each row. They are built by stick-breaking, so that the free
    ones have the Dirichlet prior of this `concentration`."""

    concentration: Any = 1.0

    are_probabilities: ClassVar = True

    def settled(self, shape: Shape) -> np.ndarray:
        outside = False if self.rows is None else np.asarray(self.rows) < 0
        return np.where(outside, 1.0, super().settled(shape))

    def steps(self, ties: Ties) -> Iterator[Step]:
        (table, free, rows_of), sets = self._open(ties), ties.sets
        alphas = np.broadcast_to(self.concentration, ties.shape).ravel()
        spent = np.nansum(np.append(ties.fixed, 0)[table], 1) > 1 - 1e-9
        while any(free):
            unplaced = [{sets[cell]: cell for cell in cells} for cells in free]
            # A set has no freedom if it is the last one in a row, or if the row is used up.
            last = {
                number: (cell, [row])
                for row, cells in enumerate(unplaced)
                if len(cells) == 1 or spent[row]
                for number, cell in cells.items()
            }
            # Otherwise, first place the sets that occur in the most distinct rows.
            reach = {n: len({frozenset(unplaced[row]) for row in rs}) for n, rs in rows_of.items()}
            order = sorted(chain(*free), key=lambda cell: -reach[sets[cell]])
            chosen = last or {sets[c]: (c, rows_of[sets[c]]) for c in _apart(order, sets, rows_of)}
            cells = np.array([cell for cell, _ in chosen.values()])
            rows = _padded([rows for _, rows in chosen.values()], repeat=True)
            copies = (np.r_[sets, -1][table[rows]] == sets[cells, None, None]).sum(-1)
            rest = [alphas[[*unplaced[row].values()]].sum() for row in rows[:, 0]] - alphas[cells]
            interval = partial(_left_over, table[rows].astype(np.int32), copies.astype(np.int32))
            yield Step(None if last else "shares", cells, interval, (alphas[cells], rest))
            free = [[cell for cell in cells if sets[cell] not in chosen] for cells in free]

    def allows(self, values: np.ndarray) -> bool:
        totals = np.append(values, 0)[self._table(values.shape)].sum(1)
        return bool(values.min() >= 0) and np.allclose(totals, 1)


@dataclass(frozen=True, eq=False)
class Ordered(_InRows):
    """Values that increase, or decrease, along each row. The middle one has the `prior`, and the
    others follow by half-normal increments. If `positive`, the increments start from 0."""

    gap_scale: float = 1.0
    falling: bool = False
    positive: bool = False

    def _table(self, shape: Shape) -> np.ndarray:
        table = super()._table(shape)
        return table[:, ::-1] if self.falling else table

    def steps(self, ties: Ties) -> Iterator[Step]:
        (table, free, rows_of), sets = self._open(ties), ties.sets
        rows = [[cell for cell in row if cell >= 0] for row in table.tolist()]
        yield Step("free", ties.leaders(np.flatnonzero(~np.isin(sets, list(rows_of)))))
        start = 0 if self.positive else 0.5  # the part of a row at which its first cell is placed
        away = {c: abs(at - start * (len(row) - 1)) for row in rows for at, c in enumerate(row)}
        while unplaced := set(chain(*free)):
            order = sorted(unplaced, key=lambda cell: (-len(rows_of[sets[cell]]), away[cell], cell))
            chosen, by_sides = _apart(order, sets, rows_of), defaultdict(list)
            for cell in chosen:
                below, above = [-1] * self.positive, list[int]()
                for row in (rows[number] for number in rows_of[sets[cell]]):
                    at = sets[row].tolist().index(sets[cell])
                    below += [other for other in row[:at] if other not in unplaced]
                    above += [other for other in row[at:] if other not in unplaced]
                by_sides[bool(below), bool(above)].append((cell, below, above))
            for sides, alike in by_sides.items():
                cells, *ends = zip(*alike, strict=True)
                interval = partial(_between, *(_padded(end, repeat=True) for end in ends))
                site = ("free", "gaps", "shares")[sum(sides)]
                yield Step(site, np.array(cells), interval, np.ones((2, len(cells))))
            done = set(sets[chosen])
            free = [[cell for cell in cells if sets[cell] not in done] for cells in free]

    def allows(self, values: np.ndarray) -> bool:
        rows = np.append(values, np.nan)[self._table(values.shape)]
        return not (np.diff(rows) <= 0).any() and not (self.positive and (rows <= 0).any())


@dataclass(frozen=True, eq=False)
class Covariances(Range):
    """Covariance matrices in the last two dimensions. The variances have the `prior`, or are 1
    without one. The partial correlations give the LKJ prior of this `concentration`."""

    concentration: Any = 1.0

    def cells(self, shape: Shape) -> np.ndarray:
        return np.minimum(cells := super().cells(shape), cells.mT)

    def settled(self, shape: Shape) -> np.ndarray:
        return np.where(np.eye(shape[-1]) * (self.prior is None), 1.0, super().settled(shape))

    def steps(self, ties: Ties) -> Iterator[Step]:
        size = ties.shape[-1]
        cells = np.arange(len(ties.sets), dtype=np.int32).reshape(-1, size, size)
        # Put variables with fixed entries first: after free entries, no valid matrix might be left.
        order = np.argsort(np.isnan(ties.fixed[cells]).sum((0, 1)), kind="stable")
        cells = cells[:, order][:, :, order]
        varies = np.linalg.diagonal(ties.fixed[cells]) != 0
        placed = ties.sets[cells[~(varies[:, None] & varies[..., None])]]  # these stay at 0
        for column in range(-1, size - 1):
            entries = np.linalg.diagonal(cells) if column < 0 else cells[:, column + 1 :, column]
            entries = ties.leaders(entries[~np.isin(ties.sets[entries], placed)])
            placed = np.append(placed, ties.sets[entries])
            if column < 0:
                yield Step("free", entries)
                continue
            places = cells.ravel().argsort()[entries]
            kept = np.column_stack(
                [np.tile(np.arange(column + 1), (len(entries), 1)), places // size % size]
            )
            blocks = cells[places[:, None, None] // size**2, kept[..., None], kept[:, None]]
            beta = np.full((2, len(entries)), np.mean(self.concentration) + (size - 2 - column) / 2)
            yield Step("shares", entries, partial(_semidefinite, blocks), beta)

    def allows(self, values: np.ndarray) -> bool:
        return bool(np.isfinite(values).all() and np.linalg.eigvalsh(values).min() > -1e-9)


@dataclass(frozen=True, eq=False)
class ZeroSums(Range):
    """Effects that sum to 0 along the array dimensions `axes`, which are counted from the end.
    Their contrasts have the `prior`."""

    axes: tuple[int, ...] = ()

    def restricted(self, name: str, ties: Ties) -> "Restricted":
        free, fixed = np.isnan(ties.fixed), np.nan_to_num(ties.fixed)
        members = (ties.sets[:, None] == np.unique(ties.sets[free])) / ties.factors[:, None]
        members /= np.linalg.norm(members, axis=0)
        both = np.column_stack([members, fixed]).reshape(*ties.shape, -1)
        sums = [both.sum(axis - 1).reshape(-1, both.shape[-1]) for axis in self.axes]
        table = np.vstack([np.zeros((1, both.shape[-1])), *sums])
        origin = fixed + members @ np.linalg.lstsq(table[:, :-1], -table[:, -1])[0]
        return _Linear(name, ties, [], self, origin, members @ null_space(table[:, :-1]))

    def allows(self, values: np.ndarray) -> bool:
        return all(np.allclose(values.sum(axis), 0) for axis in self.axes)


@dataclass(frozen=True, eq=False)
class Restricted:
    """A parameter as a function of new sample sites: "<name>_free", "_gaps" and "_shares"."""

    name: str
    ties: Ties
    steps: list[Step]
    range: Any

    @cached_property
    def _sampled(self) -> dict[str, np.ndarray]:
        """Return, for each sample site, the cells that its elements determine."""
        found = defaultdict(list)
        for step in (step for step in self.steps if step.site):
            found[f"{self.name}_{step.site}"].append(step.cells)
        return {site: np.concatenate(parts) for site, parts in found.items()}

    @property
    def sizes(self) -> dict[str, int]:
        """Return the length of each sample site."""
        return {site: len(cells) for site, cells in self._sampled.items()}

    def priors(self, original: Any = None) -> dict[str, dist.Distribution]:
        """Return the prior of each sample site. `original` is the prior at the parameter's own
        site, if it has one."""

        def at(cells: np.ndarray, values: AnyArray) -> AnyArray:
            return values.__array_namespace__().broadcast_to(values, self.ties.shape).ravel()[cells]

        found = {}
        for site, cells in self._sampled.items():
            if site.endswith("shares"):
                prior = dist.Beta(*np.hstack([s.beta for s in self.steps if s.site == "shares"]))
            elif site.endswith("gaps"):
                prior = dist.HalfNormal(self.range.gap_scale)
            else:
                prior = stock.with_arrays(self.range.prior or original, partial(at, cells))
            found[site] = prior.expand(cells.shape).to_event()
        return found

    def value(self, sites: Params) -> AnyArray:
        """Return the parameter, from the values of the sample sites."""
        on_host = all(isinstance(value, np.ndarray) for value in sites.values())
        return self._value(sites) if on_host else _traced_once(self, sites)

    def _value(self, sites: Params) -> AnyArray:
        def choose(step: Step, origin: Any, scale: Any) -> AnyArray:
            site = f"{self.name}_{step.site}"
            return take(sites[site], np.flatnonzero(np.isin(self._sampled[site], step.cells)))

        return self._place(choose, next(iter(sites.values()), np.zeros(0)).__array_namespace__())

    def sites(self, value: np.ndarray) -> Params:
        """Return the sample sites' values that give this `value` of the parameter. If it breaks the
        constraints, they give a nearby value that obeys them."""
        target = np.broadcast_to(value, self.ties.shape).ravel()
        found = np.zeros(len(target))

        def choose(step: Step, origin: Any, scale: Any) -> np.ndarray:
            x = target[step.cells] - origin
            if step.site == "shares":
                x = np.clip(x / np.maximum(scale, 1e-300), TINY, 1 - TINY)
            found[step.cells] = np.maximum(np.abs(x), TINY) if step.site == "gaps" else x
            return found[step.cells]

        self._place(choose, np)
        return {site: found[cells] for site, cells in self._sampled.items()}

    def example(self, share: float) -> np.ndarray:
        """Return the parameter with every free cell at this `share` of its interval."""
        return self.value({site: np.full(size, share) for site, size in self.sizes.items()})

    def _place(self, choose: Callable[[Step, Any, Any], AnyArray], xp: Any) -> AnyArray:
        """Take the steps in turn. `choose` gives a step's x, from its origin and scale."""
        _, sets, fixed, shifts, factors = self.ties
        values = xp.asarray(np.append(np.nan_to_num(fixed), 0))
        for step in self.steps:
            origin, scale = step.interval(values)
            new = origin + (scale * choose(step, origin, scale) if step.site else scale)
            # Copy each placed cell to the others of its set, converting to each one's scale.
            source = np.full(sets.max() + 1, -1)
            source[sets[step.cells]] = np.arange(len(step.cells))
            leaders, source = step.cells[source[sets]], np.append(source[sets], -1)
            shift = np.append((shifts[leaders] - shifts) / factors, 0)
            new = shift + np.append(factors[leaders] / factors, 0) * take(new, source.clip(0))
            values = xp.where(source >= 0, new, values)
        return values[:-1].reshape(self.ties.shape)


_traced_once = jax.jit(Restricted._value, static_argnums=0)


@dataclass(frozen=True, eq=False)
class _Linear(Restricted):
    """A parameter that is an `origin` plus free contrasts, and needs no steps."""

    origin: np.ndarray
    basis: np.ndarray  # (cell, contrast), orthonormal

    @property
    def sizes(self) -> dict[str, int]:
        return {f"{self.name}_free": self.basis.shape[1]} if self.basis.size else {}

    def priors(self, original: Any = None) -> dict[str, dist.Distribution]:
        return {site: self.range.prior.expand([n]).to_event() for site, n in self.sizes.items()}

    def value(self, sites: Params) -> AnyArray:
        moves = sum(value @ self.basis.T.copy() for value in sites.values())
        return (moves + self.origin.copy()).reshape(self.ties.shape)

    def sites(self, value: np.ndarray) -> Params:
        moves = np.ravel(np.broadcast_to(value, self.ties.shape)) - self.origin
        return dict.fromkeys(self.sizes, moves @ self.basis)


def _apart(cells: list[int], sets: np.ndarray, rows_of: dict[int, list[int]]) -> list[int]:
    """Return those of the `cells` whose sets share no row with the set of any before them."""
    chosen, taken = [], set[int]()
    for cell in cells:
        if taken.isdisjoint(rows_of[sets[cell]]):
            chosen.append(cell)
        taken.update(rows_of[sets[cell]])
    return chosen


def _padded(lists: Any, repeat: bool = False) -> np.ndarray:
    """Stack the lists as a table, padded with -1 unless they are to `repeat` their last entry."""
    table = np.full((len(lists), max(map(len, lists), default=1)), -1, np.int32)
    for row, entries in zip(table, lists, strict=True):
        row[: len(entries)] = entries
        row[len(entries) :] = entries[-1:] if repeat else -1
    return table


def _least(values: AnyArray) -> AnyArray:
    """Return the minimum along the last dimension. `coding.peak` says why `min` is avoided."""
    return values.__array_namespace__().take_along_axis(values, values.argmin(-1)[:, None], 1)[:, 0]


def _left_over(rows: np.ndarray, copies: np.ndarray, values: AnyArray) -> tuple[Any, Any]:
    """Return the (origin, scale) of the probabilities that are still open to each set of equal
    cells, given its `rows` and its number of `copies` in each."""
    most = _least((1 - values[rows].sum(-1)) / copies)
    return 0, most * (most > 0)


def _between(below: np.ndarray, above: np.ndarray, values: AnyArray) -> tuple[Any, Any]:
    """Return the (origin, scale) between the cells `below` and `above`. Either may be empty."""
    low = -_least(-values[below]) if below.size else 0
    if not above.size:
        return low, 1
    high = _least(values[above])
    return (low, high - low) if below.size else (high, -1)


def _semidefinite(blocks: np.ndarray, values: AnyArray) -> tuple[Any, Any]:
    """Return the (origin, scale) of the interval in which the covariance of each block's last two
    variables keeps the block positive semidefinite."""
    xp, block = values.__array_namespace__(), values[blocks]
    given, explained = blocks.shape[1] - 2, 0 * block[:, -2:, -2:]
    if given:
        cross = block[:, :given, given:]
        explained = cross.mT @ xp.linalg.solve(
            block[:, :given, :given] + TINY * np.eye(given), cross
        )
    left = xp.linalg.diagonal(block[:, given:, given:] - explained).prod(-1)
    reach = xp.sqrt(xp.where(left > 1e-30, left, 1e-30))
    return explained[:, 0, 1] - reach, 2 * reach
