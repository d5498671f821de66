"""A check of whether a constrained model's parameters are identified."""

from dataclasses import replace

import numpy as np

from latentzoo.backend.coding import Params
from latentzoo.data.messages import listing
from latentzoo.inference.alignment import Alignment
from latentzoo.inference.optimize.objective import Objective
from latentzoo.inference.problems.base import BaseProblem
from latentzoo.inference.running.threads import parallel_map, rows_in_float64

_MOST_COORDINATES = 600
_MOST_UNITS = 20_000
_STEP = 1e-5


def warnings(problem: BaseProblem, alignment: Alignment, known: np.ndarray) -> list[str]:
    """Warn if reported parameters can change while the likelihood does not. `known` holds any such
    directions that have already been found, in the optimiser's parameters."""
    names, size = _moved(problem, alignment, known), problem.tuning.n_coordinates
    if not names and size <= _MOST_COORDINATES:
        with rows_in_float64():
            # The data's own rows need no compiling, but may be too few to show identification.
            actual = [replace(problem)] * (len(problem.weights) <= _MOST_UNITS)
            for sample in [*actual, problem.scrambled(max(2000, 20 * size))]:
                if not (names := _moved(problem, alignment, _flat_directions(problem, sample))):
                    break
    note = (
        f"The model is not identified: {listing(names)} can change without changing the "
        "likelihood, so their estimates are arbitrary. Free fewer parameters, or hold some with "
        "lz.Fixed."
    )
    return [note] if names else []


def _flat_directions(problem: BaseProblem, sample: BaseProblem) -> np.ndarray:
    """Return, as rows, the directions in which the log-likelihood of every row or case in `sample`
    is flat at a random point. Randomly weighted sums of their gradients stand in for those
    gradients, whose space they span."""
    point, scale = problem.pilot.point(0), problem.pilot.scale
    objective = Objective.of(problem, sample.likelihood(problem.levels[0] if problem.levels else 0))
    inverses = np.divide(1, sample.weights, 0.0 * sample.weights, where=sample.weights > 0)

    def gradient(number: int) -> np.ndarray:
        noise = problem.rng(17, number).standard_normal(len(inverses))
        return objective.scaled(1 + noise * inverses)(point).gradient

    plain = objective(point).gradient
    scores = np.array(parallel_map(gradient, range(len(point) + 5))) - plain
    _, values, axes = np.linalg.svd(np.nan_to_num(scores) * scale)
    return axes[values < 1e-10 * values[0]] * scale


def _moved(problem: BaseProblem, alignment: Alignment, directions: np.ndarray) -> list[str]:
    """Return the reported parameters that change along any of the `directions`."""
    tuning, point, names = problem.tuning, problem.pilot.point(0), set[str]()
    centre, program = tuning.from_free(point), tuning.program

    def reported(free: np.ndarray) -> Params:
        return program.report(alignment.orient(tuning.from_free(free), centre))

    for direction in directions:
        step = _STEP * direction / np.linalg.norm(direction / problem.pilot.scale)
        before, after = reported(point - step), reported(point + step)
        changes = {n: (after[n] - before[n]) / program.units.get(n, (0, 1))[1] for n in after}
        names |= {name for name, change in changes.items() if (np.abs(change) > 1e-3 * _STEP).any()}
    return [name for name in program.dims if name in names - set(program.model._relative)]
