"""Rules for integrating over standard normal traits, in sequences from coarse to fine."""

from dataclasses import dataclass
from functools import lru_cache
from math import gamma, pi
from typing import NamedTuple

import numpy as np

from latentzoo.backend.coding import AnyArray
from latentzoo.backend.reader import SizedProgram

MOST_TRAITS = 10

_MOST_SEARCH_NODES = 1300
_MOST_NODES = 2**22  # that the fitters choose by themselves
_NODE_LIMIT = 2**25
NODES_PER_MODE = 30  # finding a row's mode costs about as much as so many nodes


class Grid(NamedTuple):
    """Nodes that all rows share, evenly spaced in a ball.

    A steep item is a step somewhere along the trait; Gauss-Hermite nodes are too sparse to place
    it, and spend most of their number in the far tails.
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


@dataclass(frozen=True)
class Quadrature:
    """Ever finer rules of one kind. Level `first` is good enough to search with."""

    n_traits: int
    adaptive: bool
    first: int

    @classmethod
    def of(cls, program: SizedProgram) -> "Quadrature":
        """A grid if one of modest size resolves a row's traits, given middling slopes."""
        n_traits, layout = program.n_traits, program.layout
        if n_traits == 0:
            return cls(0, False, 0)
        if layout.n_blocks:  # each block would need a grid of its own
            return cls(n_traits, True, 0)
        # What a row's answers typically add to the precisions of its traits, summed.
        information = 0.55 * len(layout.varying) + 10 * len(layout.measured)
        spread = (1 + information / n_traits) ** -0.5
        level = max(0, int(np.ceil(2 * np.log2(_spacing(0) / (1.4 * spread)))))
        grids = cls(n_traits, False, level + (n_traits == 1))
        if n_traits == 1 or grids.size(level) <= _MOST_SEARCH_NODES:
            return grids
        if n_traits == 3 and level <= 2:
            return cls(3, False, 0)
        return cls(n_traits, True, 0)

    @property
    def standard(self) -> int:
        """The level to use where the parameters are not known beforehand."""
        levels = range(self.first, self.first + 4)
        small = [level for level in levels if self.size(level) <= 2.2 * _MOST_SEARCH_NODES]
        return max(small, default=self.first)

    @property
    def first_accurate(self) -> int:
        """The level at which an accurate integral starts."""
        return self.first + (4 if self.adaptive else 1)

    @property
    def top(self) -> int:
        """The finest level."""
        levels = range(self.first + 20)
        return max(level for level in levels if self.size(level) <= _MOST_NODES)

    def finer(self, level: int) -> int:
        """The next level worth compiling for: one with several times the nodes."""
        return level + (2 if self.adaptive else {1: 3, 2: 2}.get(self.n_traits, 1))

    def size(self, level: int) -> float:
        """About how many nodes the rule has."""
        if self.adaptive:
            return 16 * 2**level
        ball = pi ** (self.n_traits / 2) / gamma(self.n_traits / 2 + 1)
        return ball * (_radius(level) / _spacing(level)) ** self.n_traits

    def cost(self, program: SizedProgram, level: int, n_rows: int) -> float:
        """The work of one pass: about a nanosecond a unit, as a guide to what is affordable."""
        if not self.adaptive:
            return grid_cost(program, self.size(level), n_rows)
        nodes = n_rows * (NODES_PER_MODE + self.size(level))
        return program.n_classes * nodes * answer_cost(program)

    def rule(self, level: int) -> Rule:
        """A fresh copy: JAX ties an array that it has traced to the precision of that trace."""
        check_nodes(self.size(min(level, 100)))
        if self.adaptive:
            # A wider map is smoother at the faces of the cube, which pays as the points grow dense.
            width = np.float64(0.55 + 0.38 * np.log(self.size(level)) / self.n_traits)
            return Lattice(_lattice(self.n_traits, int(self.size(level)) // 2).copy(), width)
        return Grid(*map(np.copy, _grid(self.n_traits, level)))


def grid_cost(program: SizedProgram, n_nodes: float, n_rows: int) -> float:
    """`Quadrature.cost` for a grid."""
    if not program.has_table:
        return program.n_classes * n_nodes * n_rows * answer_cost(program)
    of_table = 0.06 * n_rows * program.layout.n_statistics + node_cost(program)
    return program.n_classes * n_nodes * (3 * n_rows + program.n_tables * of_table)


def node_cost(program: SizedProgram) -> float:
    """About the nanoseconds that one row of the kernel's table takes, with its gradient."""
    return sum(site.cost for site in program.outline.observed)


def answer_cost(program: SizedProgram) -> float:
    """The same for the log-probability of one row's answers, at one class and node."""
    return sum(site.answer_cost for site in program.outline.observed)


def check_nodes(count: float) -> None:
    if count > _NODE_LIMIT:
        raise ValueError(
            f"The quadrature would need {count:.2g} nodes, and the limit is {_NODE_LIMIT:,}. Lower "
            "refine=."
        )


def _spacing(level: int) -> float:
    return 0.8 * 2 ** (-level / 2)


def _radius(level: int) -> float:
    return 4 + level / 2


@lru_cache(maxsize=32)
def _grid(n_traits: int, level: int) -> Grid:
    spacing, radius = _spacing(level), _radius(level)
    half = spacing * (np.arange(round(radius / spacing)) + 0.5)
    line = np.concatenate([-half[::-1], half])
    nodes = np.zeros((1, 0))
    for _ in range(n_traits):
        nodes = np.column_stack([np.repeat(nodes, len(line), axis=0), np.tile(line, len(nodes))])
        nodes = nodes[(nodes**2).sum(1) <= radius**2]
    log_density = -0.5 * (nodes**2).sum(1)
    return Grid(nodes, log_density - np.log(np.exp(log_density).sum()))


@lru_cache(maxsize=32)
def _lattice(n_traits: int, n_points: int) -> np.ndarray:
    """A rank-1 lattice, built a component at a time to minimise the usual P2 error criterion.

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
