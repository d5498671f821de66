"""Quadrature rules for standard normal traits, in sequences from coarse to fine."""

from dataclasses import dataclass
from functools import lru_cache
from math import gamma, pi, prod
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax, ndtri

from latentzoo.backend.coding import AnyArray
from latentzoo.backend.reading.reader import SizedProgram
from latentzoo.data.messages import listing

MOST_TRAITS = 10

_MOST_SEARCH_NODES = 1300
_MOST_NODES = 2**22  # the most that a fitter chooses by itself
_NODE_LIMIT = 2**25
_MOST_COMBINATIONS = 2**16  # of a user's latent values and nodes, at the search's level
_WIDER = 1.2  # the spread of random nodes, in standard deviations of a case's posterior
NODES_PER_MODE = 30  # finding a row's mode costs about as much as this many nodes


class Grid(NamedTuple):
    """Nodes that all rows share, evenly spaced in a ball.

    A steep item's response curve is a step somewhere along the trait. Gauss-Hermite nodes are too
    sparse to locate that step, and most of them lie in the far tails.
    """

    nodes: AnyArray  # (node, trait)
    log_weights: AnyArray  # (node,)


class Lattice(NamedTuple):
    """Quasi-random points in the unit cube, which each row maps to where its own traits lie.

    Each point gives two nodes, mirror images of each other.
    """

    points: AnyArray  # (point, trait)
    width: AnyArray  # the scale of the map, in standard deviations of the row's traits


Rule = Grid | Lattice


class Grids(NamedTuple):
    """The nodes of a case's random effects, and those of the traits of each of its rows."""

    of_cases: Grid
    of_rows: Grid


@dataclass(frozen=True)
class Quadrature:
    """Ever finer quadrature rules of one kind. Level `first` is enough for the search of starts."""

    n_traits: int
    adaptive: bool
    first: int

    @classmethod
    def of(cls, program: SizedProgram) -> "Quadrature":
        """Choose the quadrature: a fixed grid if one of modest size is fine enough for a row's
        posterior under moderate slopes, and otherwise adaptive quadrature."""
        n_traits, layout = program.n_traits, program.layout
        if layout.is_nested:
            return NestedQuadrature.of(program)
        if n_traits == 0:
            return cls(0, False, 0)
        if layout.n_blocks:  # each block would need a grid of its own
            return cls(n_traits, True, 0)
        level = _resolving_level(n_traits, _information(program))
        grids = cls(n_traits, False, level + (n_traits == 1))
        if n_traits == 1 or grids.size(level) <= _MOST_SEARCH_NODES:
            return grids
        if n_traits == 3 and level <= 2:
            return cls(3, False, 0)
        return cls(n_traits, True, 0)

    @property
    def standard(self) -> int:
        """Return the level to use where the parameters are not known beforehand."""
        levels = range(self.first, self.first + 4)
        small = [level for level in levels if self.size(level) <= 2.2 * _MOST_SEARCH_NODES]
        return max(small, default=self.first)

    @property
    def first_accurate(self) -> int:
        """Return the first level to try when an integral must be accurate."""
        return self.first + (4 if self.adaptive else 1)

    @property
    def top(self) -> int:
        """Return the finest level."""
        levels = range(self.first + 20)
        return max(level for level in levels if self.size(level) <= _MOST_NODES)

    def finer(self, level: int) -> int:
        """Return the next level worth compiling for: one with several times the nodes."""
        return level + (2 if self.adaptive else {1: 3, 2: 2}.get(self.n_traits, 1))

    def size(self, level: int) -> float:
        """Return the approximate number of nodes at this `level`."""
        if self.adaptive:
            return 16 * 2**level
        return _grid_size(self.n_traits, level)

    def cost(self, program: SizedProgram, level: int, n_rows: int) -> float:
        """Return the rough time of one pass over the rows, in nanoseconds, to judge budgets."""
        if not self.adaptive:
            return grid_cost(program, self.size(level), n_rows)
        nodes = n_rows * (NODES_PER_MODE + self.size(level))
        return program.n_classes * nodes * answer_cost(program)

    def rule(self, level: int) -> Any:
        """Return a new copy of the quadrature rule. It is copied because JAX ties an array that it
        has traced to that trace's precision."""
        check_nodes(self.size(min(level, 100)))
        if self.adaptive:
            # A wider map is smoother at the faces of the cube, which pays as the points grow dense.
            width = np.float64(0.55 + 0.38 * np.log(self.size(level)) / self.n_traits)
            return Lattice(_lattice(self.n_traits, int(self.size(level)) // 2).copy(), width)
        return Grid(*map(np.copy, _grid(self.n_traits, level)))


@dataclass(frozen=True)
class NestedQuadrature(Quadrature):
    """Ever finer `Grids`. Its `n_traits` counts all variables that are integrated numerically.

    Attributes:
        n_effects: How many of those variables are a case's random effects.
        ahead: How many levels finer the effects' grid is, since all of a case's rows inform them.
        n_exact: The number of random effects whose integral is exact. Their nodes stand for the
            case's normal posterior, and give its first three moments.
        at_modes: Whether the effects have Gauss-Hermite nodes, which each case moves to its mode.
    """

    n_effects: int = 0
    ahead: int = 0
    n_exact: int = 0
    at_modes: bool = False

    @classmethod
    def of(cls, program: SizedProgram) -> "NestedQuadrature":
        n_traits, n_effects = program.n_traits, program.n_effects
        if not program.has_quadrature:
            return cls(0, False, 0, n_exact=n_effects)
        if adapts_to_cases(program):
            return cls(n_effects, False, max(4 - n_effects, 0), n_effects, at_modes=True)
        information = _information(program)
        first = _resolving_level(n_traits, information) if n_traits else 0
        first += n_traits + n_effects == 1
        of_case = program.layout.case_size * (min(information, 1) if n_traits else information)
        needed = _resolving_level(n_effects, of_case) + (n_effects == 1) if n_effects else 0
        return cls(n_traits + n_effects, False, first, n_effects, max(needed - first, 0))

    def size(self, level: int) -> float:
        return prod(self._sizes(level))

    def cells(self, program: SizedProgram, level: int) -> float:
        return row_cells(program, *self._sizes(level))

    def cost(self, program: SizedProgram, level: int, n_rows: int) -> float:
        return 5e4 + 8 * n_rows * self.cells(program, level)

    def rule(self, level: int) -> Grids:
        check_nodes(self.size(min(level, 100)))
        size = self.n_effects
        of_cases = _hermite(size, level + 3) if self.at_modes else _grid(size, level, self.ahead)
        if size := self.n_exact:
            nodes = np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])
            of_cases = Grid(nodes, np.full(2 * size, -np.log(2 * size)))
        grids = of_cases, _grid(self.n_traits - self.n_effects, level)
        return Grids(*(Grid(*map(np.copy, grid)) for grid in grids))

    def drawing_rule(self, level: int, count: int, rng: np.random.Generator) -> Grids:
        """Return a rule from whose nodes the latent variables can be drawn. Nodes that follow each
        case's posterior are too few for that, so a randomly shifted lattice takes their place. Its
        `count` of nodes is a power of 2."""
        if not (size := self.n_exact or self.n_effects * self.at_modes):
            return self.rule(level)
        standard = ndtri((_lattice(size, count // 2) + rng.random(size)) % 1)
        nodes = _WIDER * np.vstack([standard, -standard])
        log_weights = log_softmax((_WIDER**-2 - 1) * (nodes**2).sum(1) / 2)
        return self.rule(0)._replace(of_cases=Grid(nodes, log_weights))

    def spacings(self, level: int) -> tuple[float, float]:
        """Return the distances between neighbouring nodes of the two grids."""
        return _spacing(level + self.ahead), _spacing(level)

    def _sizes(self, level: int) -> tuple[float, float]:
        if self.at_modes:
            return (level + 3) ** self.n_effects, 1
        of_rows = _grid_size(self.n_traits - self.n_effects, level)
        return _grid_size(self.n_effects, level, self.ahead), of_rows


def adapts_to_cases(program: SizedProgram) -> bool:
    """Return whether each case's random effects get adaptive quadrature. A shared grid would be too
    large for three effects, and too coarse for two unless all the answers are binary."""
    if not program.layout.in_waves or program.outline.latents.keys() & {"state", "traits"}:
        return False
    many = program.n_effects + (set(program.layout.sizes) != {2}) > 2
    return many and not program.is_linear and all(s.is_tabulated for s in program.outline.observed)


def row_cells(program: SizedProgram, n_effect_nodes: float, n_trait_nodes: float) -> float:
    """Return about how many array elements the likelihood needs for one row within a case."""
    n_terms = program.layout.n_logits + program.layout.measured.size
    sizes = {role: program.outline.latents.get(role, 1) for role in ("class", "state")}
    if program.is_linear:
        return sizes["class"] * (n_terms * (program.n_effects + 1) ** 2 + 4)
    n_effect_nodes += NODES_PER_MODE * adapts_to_cases(program)
    counts = sizes | {"random_effects": n_effect_nodes, "traits": n_trait_nodes}
    n_tables = prod(count for role, count in counts.items() if role in program.parents())
    return n_tables * (n_terms + 4) + prod(counts.values()) * sizes["state"] ** program.has_chain


def check_combinations(program: SizedProgram) -> None:
    """Refuse a program whose latent variables have too many values or nodes to sum over."""
    latents, names = program.outline.latents, [site.name for site in program.hierarchy.latents]
    if (n_normal := program.n_traits + program.n_effects) > MOST_TRAITS:
        raise ValueError(
            f"The sites {listing(names)} have {n_normal} normal variables, and at most "
            f"{MOST_TRAITS} can be integrated out."
        )
    quadrature = Quadrature.of(program)
    n_values = latents.get("class", 1) * latents.get("state", 1)
    n_nodes = n_values * round(quadrature.size(quadrature.first))
    if n_nodes > _MOST_COMBINATIONS:
        raise ValueError(
            f"The sites {listing(names)} make a grid of {n_nodes:,} nodes, from {n_values:,} "
            f"combination(s) of discrete values and {n_normal} normal variable(s). The limit is "
            f"{_MOST_COMBINATIONS:,}. Use fewer latent variables, or for a sequence lz.MarkovChain."
        )


def grid_cost(program: SizedProgram, n_nodes: float, n_rows: int, by_table: bool = True) -> float:
    """Return the rough time of one pass over `n_rows` rows with a grid, in nanoseconds."""
    if not (by_table and program.has_table):
        return program.n_classes * n_nodes * n_rows * answer_cost(program)
    of_table = 0.06 * n_rows * program.layout.n_statistics + node_cost(program)
    return program.n_classes * n_nodes * (3 * n_rows + program.n_tables * of_table)


def node_cost(program: SizedProgram) -> float:
    """Return about how many nanoseconds one row of the kernel's table takes, with its gradient."""
    return sum(site.cost for site in program.outline.observed)


def answer_cost(program: SizedProgram) -> float:
    """Return about how many nanoseconds one row's log-probability takes, at one class and node."""
    return sum(site.answer_cost for site in program.outline.observed)


def check_nodes(count: float) -> None:
    if count > _NODE_LIMIT:
        raise ValueError(
            f"The quadrature would need {count:.2g} nodes, and the limit is {_NODE_LIMIT:,}. Lower "
            "refine=."
        )


def _information(program: SizedProgram) -> float:
    """Return what a row's answers typically add to the precisions of its traits, summed."""
    layout = program.layout
    return 0.55 * (layout.most_answers or len(layout.varying)) + 10 * len(layout.measured)


def _resolving_level(n_traits: int, information: float) -> int:
    """Return the first level whose nodes are close enough for traits with this `information`."""
    spread = (1 + information / n_traits) ** -0.5
    return max(0, int(np.ceil(2 * np.log2(_spacing(0) / (1.4 * spread)))))


def _grid_size(n_traits: int, level: int, ahead: int = 0) -> float:
    ball = pi ** (n_traits / 2) / gamma(n_traits / 2 + 1)
    return ball * (_radius(level) / _spacing(level + ahead)) ** n_traits


def _spacing(level: int) -> float:
    return 0.8 * 2 ** (-level / 2)


def _radius(level: int) -> float:
    return 4 + level / 2


@lru_cache(maxsize=32)
def _grid(n_traits: int, level: int, ahead: int = 0) -> Grid:
    spacing, radius = _spacing(level + ahead), _radius(level)
    half = spacing * (np.arange(round(radius / spacing)) + 0.5)
    line = np.concatenate([-half[::-1], half])
    nodes = np.zeros((1, 0))
    for _ in range(n_traits):
        nodes = np.column_stack([np.repeat(nodes, len(line), axis=0), np.tile(line, len(nodes))])
        nodes = nodes[(nodes**2).sum(1) <= radius**2]
    log_density = -0.5 * (nodes**2).sum(1)
    return Grid(nodes, log_density - np.log(np.exp(log_density).sum()))


def _hermite(n_traits: int, count: int) -> Grid:
    """Return the product of Gauss-Hermite rules with `count` nodes each."""
    line, weights = np.polynomial.hermite_e.hermegauss(count)
    places = np.indices([count] * n_traits).reshape(n_traits, -1).T
    return Grid(line[places], np.log(weights / weights.sum())[places].sum(1))


@lru_cache(maxsize=32)
def _lattice(n_traits: int, n_points: int) -> np.ndarray:
    """Return a rank-1 lattice, built component by component to minimise the P2 error criterion.

    Unlike Sobol's points, a lattice can be shifted row by row with one addition.
    """
    index = np.arange(n_points)
    fraction = index / n_points
    roughness = 1 + 0.3 * 2 * pi**2 * (fraction**2 - fraction + 1 / 6)
    odd = np.arange(1, n_points // 2 + 1, 2)
    rng = np.random.default_rng(0)
    product, columns = roughness, [fraction]
    for _ in range(1, n_traits):
        candidates = rng.permutation(odd)[: max(12, 2**20 // n_points)]
        best = min(candidates, key=lambda step: product @ roughness[index * step % n_points])
        place = index * best % n_points
        product = product * roughness[place]
        columns.append(fraction[place])
    return np.column_stack(columns)
