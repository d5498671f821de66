"""Accurate integrals for each row, with an estimate of their error.

Each row gets finer quadrature rules until two levels agree well enough for its weight. Rows and
nodes are processed in slices of fixed shapes, so that new levels and data seldom compile anything.
"""

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import reduce
from itertools import chain
from typing import NamedTuple

import jax
import numpy as np

from latentzoo.backend import laplace, marginal
from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.kernel import Rows
from latentzoo.backend.marginal import Statistic
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.placement import PLACEMENT
from latentzoo.backend.quadrature import Grid, Lattice, Quadrature, Rule, grid_cost
from latentzoo.inference.running.threads import in_float64, parallel_map, stop_if_cancelled

TOLERANCE = 0.03
"""The error aimed for in a total log-likelihood."""

_ROW_TOLERANCE = 3e-3
_BUDGET = 6e10  # about a minute of one core, in the units of `Quadrature.cost`
_NEGLIGIBLE = 1e5  # below this cost of a pass, a coarser level than usual is not worth trying
_WORTH_COMPILING = 1e8  # the total cost of all passes above which compiling pays
_INTERPRETED_PASS = 2e5  # the overhead of the interpreter on even the smallest pass

PASSES = ContextVar("passes", default=1)
"""How many times the caller will repeat each pass, as for each draw of a posterior."""

_approximate = jax.jit(laplace.approximate, static_argnums=0)
_integrate = jax.jit(marginal.integrate, static_argnums=(0, 1))
_integrate_briefly = interpreted(marginal.integrate, 2)


class Integrals(NamedTuple):
    log_joint: np.ndarray  # (row, class): log p(row, class)
    expectation: np.ndarray  # (row, class, statistic), given the row and the class

    @property
    def log_likelihood(self) -> np.ndarray:
        return np.logaddexp.reduce(self.log_joint, axis=1)

    @property
    def responsibilities(self) -> np.ndarray:
        return np.exp(self.log_joint - self.log_likelihood[:, None])


def integrate(
    program: SizedModel,
    params: Params,
    rows: Rows,
    rule: Rule,
    statistic: Statistic = None,
    chosen: np.ndarray | None = None,
) -> Integrals:
    """Integrate every row, or the `chosen` ones, with one quadrature rule."""
    count = len(rows.weights if chosen is None else chosen)
    n_nodes, n_rows = _call_shape(program, rule, count)
    parts, at_once = list(_node_slices(rule, n_nodes)), PLACEMENT.get().breadth
    cost = grid_cost(program, len(rule[0]), count, marginal.uses_table(program, rule))
    work = PASSES.get() * (cost + _INTERPRETED_PASS)
    brief = isinstance(rule, Grid) and work < _WORTH_COMPILING
    call = _integrate_briefly if brief and PLACEMENT.get().is_one_cpu else _integrate

    def chunk(start: int) -> Integrals:
        places = np.minimum(np.arange(start, start + n_rows), count - 1)
        some = rows.take(places if chosen is None else chosen[places])
        adaptive = isinstance(rule, Lattice)
        proposal = _approximate(program.unconstrained, params, some) if adaptive else None

        def of_nodes(nodes: Rule) -> marginal.Partial:
            stop_if_cancelled()
            return call(program.unconstrained, statistic, nodes, params, some, proposal)

        # Several calls are under way before the host waits for any.
        calls = (parts[at : at + at_once] for at in range(0, len(parts), at_once))
        each = (jax.device_get([*map(of_nodes, part)]) for part in calls)
        total = reduce(_merge, chain.from_iterable(each))
        log_joint, kept = total.log_mass - total.log_normaliser, slice(count - start)
        return Integrals(log_joint.T[kept], total.expectation.swapaxes(0, 1)[kept])

    def store(start: int) -> None:
        for whole, part in zip(found, chunk(start) if start else first, strict=True):
            whole[start : start + n_rows] = part

    first = in_float64(chunk)(0)
    found = Integrals(*(np.empty((count, *part.shape[1:])) for part in first))
    parallel_map(store, range(0, count, n_rows))
    return found


def integrate_accurately(
    program: SizedModel,
    params: Params,
    rows: Rows,
    statistic: Statistic = None,
    tolerance: float = TOLERANCE,
    first: int | None = None,
) -> tuple[Integrals, float]:
    """Integrate out each row's latent variables by ever finer quadrature. Return each row's
    likelihood, class probabilities and expected `statistic`, and the estimated error of the total
    log-likelihood.

    The estimate is the change between the last two levels, which for lattices can be too small. The
    `first` level may be given, if one is known to be about fine enough.
    """
    quadrature = Quadrature.of(program)
    first = quadrature.first_accurate if first is None else first
    integrals = integrate(program, params, rows, quadrature.rule(first), statistic)
    if program.n_traits == 0:
        return integrals, 0.0

    n_rows, top = len(rows.weights), quadrature.top
    levels, changes = np.full(n_rows, first), np.zeros(n_rows)
    pending, spent = np.ones(n_rows, bool), 0.0
    threshold = tolerance / n_rows**0.5
    latest = integrals.log_likelihood
    while True:
        levels += pending
        for level in np.unique(levels[pending]).tolist():
            chosen = np.flatnonzero(pending & (levels == level))
            finer = integrate(program, params, rows, quadrature.rule(level), statistic, chosen)
            integrals.log_joint[chosen], integrals.expectation[chosen] = finer
            changes[chosen] = finer.log_likelihood - latest[chosen]
            latest[chosen] += changes[chosen]
            spent += quadrature.cost(program, level, len(chosen))

        weighted = rows.weights * changes
        error = total_error(weighted)
        rough = np.abs(changes) > _ROW_TOLERANCE * tolerance / TOLERANCE
        open_rows = levels < top
        pending = open_rows & rough
        if error > tolerance:
            largest = np.abs(weighted[open_rows]).max(initial=0)
            threshold = max(min(threshold, largest / 4), tolerance / n_rows)
            pending |= open_rows & (np.abs(weighted) > threshold)
        if not pending.any() or spent > _BUDGET:
            return integrals, error


def log_likelihood(
    program: SizedModel,
    params: Params,
    rows: Rows,
    tolerance: float = TOLERANCE,
    first: int | None = None,
) -> tuple[float, float]:
    """Return the accurate total log-likelihood, and its estimated error."""
    integrals, error = integrate_accurately(program, params, rows, None, tolerance, first)
    return float((rows.weights * integrals.log_likelihood).sum()), error


def weighted_terms(program: SizedModel, rows: Rows, params: Params, level: int) -> np.ndarray:
    """Return each row's part of the log-likelihood, under this `level` of the quadrature."""
    rule = marginal.shared(program, Quadrature.of(program).rule(level))
    return rows.weights * integrate(program, params, rows, rule).log_likelihood


def total_error(differences: np.ndarray) -> float:
    """Return the size of a sum of errors, not counting on them to cancel more than chance would."""
    return float(max(abs(differences.sum()), np.linalg.norm(differences)))


def adequate_level(
    quadrature: Quadrature,
    terms: Callable[[Params, int], np.ndarray],
    cost: Callable[[int], float],
    examples: Sequence[Params],
    budget: float,
) -> int:
    """Return the coarsest level at which the weighted `terms` of the log-likelihood are accurate
    for all the `examples`, or else the finest whose `cost` is within the `budget`."""
    level = quadrature.first if cost(quadrature.first) < _NEGLIGIBLE else 0
    while quadrature.n_traits and (level < quadrature.first or cost(level + 1) <= budget):
        changes = (terms(at, quadrature.finer(level)) - terms(at, level) for at in examples)
        if all(total_error(change) < TOLERANCE for change in changes):
            break
        level += 1
    return level


def _call_shape(program: SizedModel, rule: Rule, count: int) -> tuple[int, int]:
    """Return how many nodes (or lattice points), and how many of `count` rows, go into one call."""
    n_nodes = {0: 1, 1: 64}.get(program.n_traits, 256)
    if isinstance(rule, Lattice):
        width = program.n_classes * program.layout.n_statistics
        n_nodes, n_rows = 64, int(np.clip(2**11 // width, 2, 16))
    elif marginal.uses_table(program, rule):
        n_rows = 512 if count < 8192 else 4096
    else:
        n_rows = int(np.clip(2**14 // n_nodes, 16, 512))
    # An accelerator takes more rows per call, in a few fixed multiples so that few shapes compile.
    factors = [factor for factor in (1, 8, 64) if factor <= PLACEMENT.get().breadth]
    return n_nodes, n_rows * next((f for f in factors if f * n_rows >= count), factors[-1])


def _node_slices(rule: Rule, size: int) -> Iterator[Rule]:
    for start in range(0, len(rule[0]), size):
        if isinstance(rule, Lattice):
            points = np.resize(rule.points[start : start + size], (size, rule.points.shape[1]))
            yield Lattice(points, rule.width)
            continue
        nodes = rule.nodes[start : start + size]
        log_weights = rule.log_weights[start : start + size]
        padding = (0, size - len(nodes))
        yield type(rule)(
            np.pad(nodes, (padding, (0, 0))), np.pad(log_weights, padding, constant_values=-1e30)
        )


def _merge(old: marginal.Partial, new: marginal.Partial) -> marginal.Partial:
    log_mass = np.logaddexp(old.log_mass, new.log_mass)
    share = np.exp(new.log_mass - log_mass)[..., None] if new.expectation.size else 0
    return marginal.Partial(
        log_mass,
        np.logaddexp(old.log_normaliser, new.log_normaliser),
        old.expectation + share * (new.expectation - old.expectation),
    )
