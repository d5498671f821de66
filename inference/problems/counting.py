"""The number of free parameters of a program that does not state it.

It is the rank of the scores, the gradients of the log-likelihood, of rows with known latent
variables. That counts the directions in which the parameters change the distribution. Rotations of
the traits that the parameters can compensate for change nothing, and are subtracted.
"""

from itertools import combinations
from math import prod
from typing import Any

import numpy as np
from numpyro.distributions import constraints
from scipy.linalg import null_space

from latentzoo.backend.kernel import Rows
from latentzoo.backend.parameters.sized import TRAIT_EFFECTS, SizedModel
from latentzoo.backend.reading.densities import group_latents, n_combinations
from latentzoo.inference.problems.base import BaseProblem
from latentzoo.inference.tuning.pilot import N_EXAMPLES, scores

_MOST_COORDINATES = 2500  # beyond this, skip the rank and count every parameter with an effect
_MOST_CELLS = 64  # the most values of the discrete variables that get a hundred rows each


def stated_counts(program: SizedModel) -> tuple[int, Any] | None:
    """Return the number of free parameters, in all and for each class, if the model states it."""
    if not program.is_vetted or (counts := program.model._count(program.layout)) is None:
        return None
    total = counts[0] + program.on_classes.n_effects
    if effects := program.outline.parameters.get(TRAIT_EFFECTS):
        by_class = prod(effects.shape[1:]) if effects.shape[0] == program.n_classes else 0
        total, counts = total + prod(effects.shape), (counts[0], counts[1] + by_class)
    if not program.is_constrained:
        return total, counts[1]
    if not _n_sampled(program):
        return 0, 0
    base = program.base
    # Subtract the parameters that constraints remove, unless they may also remove a redundancy.
    if program.n_traits or (_n_sampled(base.plain) > total and not program.layout.is_nested):
        return None
    return total + _n_sampled(program.plain) - _n_sampled(base.plain), counts[1]


def _n_sampled(program: SizedModel) -> int:
    return sum(prod(program.outline.parameters[name].free_shape) for name in program.sample_sites)


def derived_counts(problem: BaseProblem) -> tuple[int, list[int], list[str], np.ndarray]:
    """Return the counts of `stated_counts`, from the gradients at a random point; the sites that do
    not affect the likelihood; and for a constrained model, the likelihood's flat directions."""
    tuning, program, rng = problem.tuning, problem.program, problem.rng(9)
    point, examples = problem.pilot.point(not program.is_constrained), problem.examples()
    n_values, n_traits = n_combinations(program), program.n_traits
    n_cells = min(n_values, _MOST_CELLS) * max(program.layout.n_groups, 1)
    exact = len(point) <= _MOST_COORDINATES
    n_calls = -(
        -(100 * n_cells + 2 * n_values * (n_values > _MOST_CELLS) + 3 * len(point) * exact)
        // N_EXAMPLES
    )
    cells = np.arange(n_calls * N_EXAMPLES).reshape(n_calls, -1) % n_cells
    groups, classes = np.divmod(cells, min(n_values, _MOST_CELLS))
    if n_values > _MOST_CELLS:  # each value occurs, but too seldom to detect its traits' rotation
        classes = rng.permutation(cells.size).reshape(cells.shape) % n_values
    traits = rng.standard_normal((*classes.shape, n_traits + program.n_effects))
    given = [
        (_varied(program, examples, group, rng), *rest)
        for group, *rest in zip(groups, traits, classes, strict=True)
    ]
    answers, membership = (
        np.vstack([scores(tuning, point, *part, *factors) for part in given])
        for factors in np.eye(2).tolist()
    )
    classes, traits, size = classes.ravel(), np.concatenate(traits), len(point)
    slopes, answers, membership = answers[:, size:], answers[:, :size], membership[:, :size]
    members = group_latents(program, classes).get("class", classes)
    # A row's traits can rotate by class and state, but a case's random effects only by class.
    levels = [
        (range(n_traits), cells.ravel()),
        (range(n_traits, traits.shape[1]), groups.ravel() * program.n_classes + members),
    ]
    turns = [
        (slopes[:, a] * traits[:, b] - slopes[:, b] * traits[:, a]) * (owners == owner)
        for places, owners in levels
        for a, b in combinations(places, 2)
        for owner in np.unique(owners)
    ]
    rotations = np.reshape(turns, (len(turns), len(classes))).T

    def count(rows: np.ndarray, extra: np.ndarray) -> int:
        if not exact:
            n_rotations = rotations[rows].any(0).sum()
            return _count_roughly(problem, np.vstack([answers[rows], extra]), n_rotations)
        padded = np.pad(extra, [(0, 0), (0, rotations.shape[1])])
        both = np.vstack([np.hstack([answers, rotations])[rows], padded])
        return _rank(both) - _rank(rotations[rows])

    everything, none = np.ones(len(classes), bool), membership[:0]
    of_answers = count(everything, none)
    by_class = [0] * program.n_classes
    if program.hierarchy.is_single("class") and not program.class_is_first_state:
        by_class = [of_answers - count(members != g, none) for g in range(program.n_classes)]
    used = tuning.split(answers.any(0) | membership.any(0))
    flat = np.zeros((0, size))
    if exact and program.is_constrained:
        unexplained = answers - rotations @ np.linalg.lstsq(rotations, answers)[0]
        triangle = np.linalg.qr(np.vstack([unexplained, membership]), "r")
        flat = null_space(triangle * problem.pilot.scale, 1e-9).T
    idle = [name for name in used if not used[name].any()]
    return count(everything, membership), by_class, idle, flat * problem.pilot.scale


def _varied(
    program: SizedModel, examples: Rows, groups: np.ndarray, rng: np.random.Generator
) -> Rows:
    """Return complete rows in which all levels and covariate values are about equally common."""

    def shuffled(table: np.ndarray) -> np.ndarray:
        columns = [rng.choice(np.unique(column), len(table)) for column in table.T]
        return np.reshape(columns, table.shape[::-1]).T

    layout, values = program.layout, examples.values
    levels = rng.integers(layout.sizes, size=values.shape)
    values = np.where(layout.is_measured, shuffled(values), levels).astype(values.dtype)
    side = {name: shuffled(v) if v.ndim > 1 else v for name, v in examples.side.items()}
    side |= {"group": groups.astype(np.int32)} if layout.n_groups else {}
    return examples._replace(values=values, answered=examples.answered | True, side=side)


def _rank(matrix: np.ndarray) -> int:
    lengths = np.linalg.norm(matrix, axis=0)
    if not lengths.any():
        return 0
    matrix = matrix[:, lengths > 1e-13 * np.median(lengths[lengths > 0])]
    matrix = matrix / np.linalg.norm(matrix, axis=0)
    return int((np.linalg.svd(matrix, compute_uv=False) > 1e-8).sum())


def _count_roughly(problem: BaseProblem, found: np.ndarray, n_rotations: int) -> int:
    used, sites = problem.tuning.split(found.any(0)), problem.program.outline.parameters
    sums = [used[n].any(-1).sum() for n in used if sites[n].support is type(constraints.simplex)]
    symmetries = problem.alignment(problem.tuning.from_free(problem.pilot.point(1))).symmetries
    per_set = sum(len(traits) * (len(traits) - 1) // 2 for traits in symmetries.rotatable)
    n_rotations = n_rotations if symmetries.separately and per_set else per_set
    return int(found.any(0).sum() - sum(sums) - n_rotations)
