"""The values that a parameter can take once some of its cells are fixed or tied together.

The free cells are placed in turn, each within the interval that those before it leave open. So any
values of the new sample sites give a valid parameter that keeps to the constraints.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import partial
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
    """Flat arrays over a parameter's cells. The cells of a set are equal in the user's units,
    which are `shifts + factors * value`."""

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
        """Return the first of these `cells` in each set that is free."""
        cells = cells[np.isnan(self.fixed[cells])]
        return cells[np.sort(np.unique(self.sets[cells], return_index=True)[1])]


class Step(NamedTuple):
    """Places `cells` of different sets, and with them the rest of their sets."""

    kind: str  # "free"; "above" or "below" a bound; "between" two; or "at" the upper one
    cells: np.ndarray
    bounds: Callable[[AnyArray], tuple[Any, Any]] | None = None  # from the cells so far, then a 0
    beta: Any = None  # the two concentrations of the prior of a place between bounds


_SITES = {"free": "free", "above": "gaps", "below": "gaps", "between": "shares"}


@dataclass(frozen=True, eq=False)
class Range:
    """Numbers that can each take any value of their prior.

    Attributes:
        prior: Of a cell that is free. By default it is that of the parameter's own site.
        sources: The sample sites that the program computes the parameter from.
        shared: Whether the program repeats one value along the first axis.
    """

    _: KW_ONLY
    prior: Any = None
    sources: tuple[str, ...] = ()
    shared: bool = False

    are_probabilities: ClassVar = False

    def cells(self, shape: Shape) -> np.ndarray:
        """Number the cells of this `shape`, so that those that are always equal get the same
        number."""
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
    """`rows` label the places along the last axis that belong together; -1 is for none."""

    rows: Any = None

    def _table(self, shape: Shape) -> np.ndarray:
        """Return the cells of each simplex as a row of a table, with -1 past its end."""
        labels = np.zeros(shape[-1], int) if self.rows is None else np.asarray(self.rows)
        places = _padded([np.flatnonzero(labels == row) for row in np.unique(labels[labels >= 0])])
        firsts = np.arange(0, np.prod(shape), shape[-1])[:, None, None]
        return np.where(places < 0, -1, firsts + places).reshape(-1, places.shape[1])

    def _open(self, ties: Ties) -> tuple[np.ndarray, list[list[int]], dict[int, list[int]]]:
        """Return the table, each row's free cells, and each set's rows."""
        table, rows_of = self._table(ties.shape), defaultdict(list)
        free = [[c for c in row if c >= 0 and np.isnan(ties.fixed[c])] for row in table.tolist()]
        for row, cells in enumerate(free):
            for cell in cells:
                rows_of[ties.sets[cell]].append(row)
        return table, free, rows_of


@dataclass(frozen=True, eq=False)
class Simplex(_InRows):
    """Probabilities that sum to 1 in each row. Each takes a share of what the others have left, so
    that the free ones have the Dirichlet prior of this `concentration`."""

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
            last = {
                number: (cell, [row])
                for row, cells in enumerate(unplaced)
                if len(cells) == 1 or spent[row]
                for number, cell in cells.items()
            }
            widely = {
                number: len({frozenset(unplaced[r]) for r in rs}) for number, rs in rows_of.items()
            }
            order = sorted(chain(*free), key=lambda cell: -widely[sets[cell]])
            chosen = last or {sets[c]: (c, rows_of[sets[c]]) for c in _apart(order, sets, rows_of)}
            cells = np.array([cell for cell, _ in chosen.values()])
            rows = _padded([rows for _, rows in chosen.values()], "edge")
            copies = (np.r_[sets, -1][table[rows]] == sets[cells, None, None]).sum(-1)
            rest = [alphas[[*unplaced[row].values()]].sum() for row in rows[:, 0]] - alphas[cells]
            bounds = partial(_left_over, table[rows].astype(np.int32), copies.astype(np.int32))
            yield Step("at" if last else "between", cells, bounds, (alphas[cells], rest))
            free = [[cell for cell in cells if sets[cell] not in chosen] for cells in free]

    def allows(self, values: np.ndarray) -> bool:
        totals = np.append(values, 0)[self._table(values.shape)].sum(1)
        return bool(values.min() >= 0) and np.allclose(totals, 1)


@dataclass(frozen=True, eq=False)
class Ordered(_InRows):
    """Numbers that rise, or else fall, along each row. The middle one has the `prior`, and the
    others lie half-normal gaps further out. Those that are `positive` start from a gap above 0."""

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
        first = {
            cell: abs(at - (len(row) - 1) / 2 * (not self.positive))
            for row in rows
            for at, cell in enumerate(row)
        }
        while unplaced := set(chain(*free)):
            order = sorted(
                unplaced, key=lambda cell: (-len(rows_of[sets[cell]]), first[cell], cell)
            )
            chosen, kinds = _apart(order, sets, rows_of), defaultdict(list)
            for cell in chosen:
                below, above = [-1] * self.positive, list[int]()
                for row in (rows[number] for number in rows_of[sets[cell]]):
                    at = sets[row].tolist().index(sets[cell])
                    below += [other for other in row[:at] if other not in unplaced]
                    above += [other for other in row[at:] if other not in unplaced]
                kind = ("free", "above", "below", "between")[bool(below) + 2 * bool(above)]
                kinds[kind].append((cell, below or [-1], above or [-1]))
            for kind, steps in kinds.items():
                cells, *ends = zip(*steps, strict=True)
                bounds = partial(_neighbours, *(_padded(end, "edge") for end in ends))
                yield Step(kind, np.array(cells), bounds, np.ones((2, len(cells))))
            done = set(sets[chosen])
            free = [[cell for cell in cells if sets[cell] not in done] for cells in free]

    def allows(self, values: np.ndarray) -> bool:
        rows = np.append(values, np.nan)[self._table(values.shape)]
        return not (np.diff(rows) <= 0).any() and not (self.positive and (rows <= 0).any())


@dataclass(frozen=True, eq=False)
class Covariances(Range):
    """Matrices on the last two axes: variances with the `prior`, or without one all 1, and partial
    correlations that give Lewandowski, Kurowicka and Joe's prior of this `concentration`."""

    concentration: Any = 1.0

    def cells(self, shape: Shape) -> np.ndarray:
        return np.minimum(cells := super().cells(shape), cells.mT)

    def settled(self, shape: Shape) -> np.ndarray:
        return np.where(np.eye(shape[-1]) * (self.prior is None), 1.0, super().settled(shape))

    def steps(self, ties: Ties) -> Iterator[Step]:
        size = ties.shape[-1]
        cells = np.arange(len(ties.sets), dtype=np.int32).reshape(-1, size, size)
        # A fixed entry that followed free ones might leave no valid matrix, so its variables lead.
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
            yield Step("between", entries, partial(_semidefinite, blocks), beta)

    def allows(self, values: np.ndarray) -> bool:
        return bool(np.isfinite(values).all() and np.linalg.eigvalsh(values).min() > -1e-9)


@dataclass(frozen=True, eq=False)
class ZeroSums(Range):
    """Effects that sum to 0 along some `axes`, counted from the end. Their contrasts have the
    `prior`."""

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

    @property
    def sizes(self) -> dict[str, int]:
        """Return the length of each sample site."""
        sizes = Counter[str]()
        for step in self._sampled:
            sizes[self._site(step)] += len(step.cells)
        return dict(sizes)

    def priors(self, original: Any = None) -> dict[str, dist.Distribution]:
        """Return the prior of each sample site. `original` is any at the parameter's own site."""
        found = {}
        for site in self.sizes:
            steps = [step for step in self._sampled if self._site(step) == site]
            cells = np.concatenate([step.cells for step in steps])
            if site.endswith("shares"):
                prior = dist.Beta(*np.hstack([step.beta for step in steps]))
            elif site.endswith("gaps"):
                prior = dist.HalfNormal(self.range.gap_scale)
            else:
                prior = stock.with_arrays(self.range.prior or original, partial(self._at, cells))
            found[site] = prior.expand(cells.shape).to_event()
        return found

    def value(self, sites: Params) -> AnyArray:
        """Return the parameter, from the values of the sample sites."""
        on_host = all(isinstance(value, np.ndarray) for value in sites.values())
        return self._value(sites) if on_host else _traced_once(self, sites)

    def _value(self, sites: Params) -> AnyArray:
        used = Counter[str]()

        def choose(step: Step, low: Any, high: Any) -> AnyArray:
            used[site := self._site(step)] += len(step.cells)
            return sites[site][used[site] - len(step.cells) : used[site]]

        return self._place(choose, next(iter(sites.values()), np.zeros(0)).__array_namespace__())

    def sites(self, value: np.ndarray) -> Params:
        """Invert `value`. A value that breaks the constraints gives one nearby that keeps them."""
        found, target = defaultdict(list), np.ravel(np.broadcast_to(value, self.ties.shape))

        def choose(step: Step, low: Any, high: Any) -> np.ndarray:
            wanted = target[step.cells]
            if step.kind == "between":
                wanted = np.clip((wanted - low) / np.maximum(high - low, 1e-300), TINY, 1 - TINY)
            elif step.kind != "free":
                wanted = np.maximum(np.abs(wanted - (low if step.kind == "above" else high)), TINY)
            found[self._site(step)].append(wanted)
            return wanted

        self._place(choose, np)
        return {site: np.concatenate(parts) for site, parts in found.items()}

    def example(self, share: float) -> np.ndarray:
        """Return the parameter with every free cell at this `share` of its interval."""
        return self.value({site: np.full(size, share) for site, size in self.sizes.items()})

    @property
    def _sampled(self) -> list[Step]:
        return [step for step in self.steps if step.kind != "at"]

    def _site(self, step: Step) -> str:
        return f"{self.name}_{_SITES[step.kind]}"

    def _at(self, cells: np.ndarray, values: Any) -> Any:
        return values.__array_namespace__().broadcast_to(values, self.ties.shape).ravel()[cells]

    def _place(self, choose: Callable[[Step, Any, Any], AnyArray], xp: Any) -> AnyArray:
        _, sets, fixed, shifts, factors = self.ties
        values = xp.asarray(np.append(np.nan_to_num(fixed), 0))
        for step in self.steps:
            low, high = step.bounds(values) if step.bounds else (0, 0)
            new = high
            if step.kind != "at":
                chosen = choose(step, low, high)
                new = _placed(step.kind, chosen, low, high)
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


def _placed(kind: str, value: AnyArray, low: Any, high: Any) -> AnyArray:
    """Return a cell's value, from the `value` of its site and its bounds."""
    if kind == "between":
        return low + value * (high - low)
    if kind == "below":
        return high - value
    return low + value if kind == "above" else value


def _apart(cells: list[int], sets: np.ndarray, rows_of: dict[int, list[int]]) -> list[int]:
    """Return those of the `cells` whose sets share no row with the set of any before them."""
    chosen, taken = [], set[int]()
    for cell in cells:
        if taken.isdisjoint(rows_of[sets[cell]]):
            chosen.append(cell)
        taken.update(rows_of[sets[cell]])
    return chosen


def _padded(lists: Any, mode: Any = "constant") -> np.ndarray:
    """Stack the lists as a table, padded with -1 or else with the last entry."""
    width, fill = max(map(len, lists), default=1), {"constant_values": -1} if mode != "edge" else {}
    rows = [np.pad(row, (0, width - len(row)), mode, **fill) for row in lists]
    return np.array(rows, np.int32).reshape(-1, width)


def _least(values: AnyArray) -> AnyArray:
    """Return the minimum along the last axis. See `coding.peak` for why this does not call
    `min`."""
    return values.__array_namespace__().take_along_axis(values, values.argmin(-1)[:, None], 1)[:, 0]


def _left_over(rows: np.ndarray, copies: np.ndarray, values: AnyArray) -> tuple[Any, Any]:
    most = _least((1 - values[rows].sum(-1)) / copies)
    return 0, most * (most > 0)


def _neighbours(below: np.ndarray, above: np.ndarray, values: AnyArray) -> tuple[Any, Any]:
    return -_least(-values[below]), _least(values[above])


def _semidefinite(blocks: np.ndarray, values: AnyArray) -> tuple[Any, Any]:
    """Return the bounds on the covariance of each block's last two variables, given its other
    entries."""
    xp, block = values.__array_namespace__(), values[blocks]
    given, explained = blocks.shape[1] - 2, 0 * block[:, -2:, -2:]
    if given:
        cross = block[:, :given, given:]
        explained = cross.mT @ xp.linalg.solve(
            block[:, :given, :given] + TINY * np.eye(given), cross
        )
    left = xp.linalg.diagonal(block[:, given:, given:] - explained).prod(-1)
    reach = xp.sqrt(xp.where(left > 1e-30, left, 1e-30))
    return explained[:, 0, 1] - reach, explained[:, 0, 1] + reach
