"""L-BFGS with a preconditioner that changes from step to step.

Scaled by the complete-data information, a gradient step is close to an EM step, and the
quasi-Newton memory then removes EM's slow convergence. Neither SciPy's L-BFGS nor Optax's takes
such a scale. The loop runs on the host, so that only the objective is compiled.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from latentzoo.inference.runtime import stop_if_cancelled

_MEMORY = 30
_LONGEST_STEP = 0.5
_PATIENCE = 4  # steps over which the gain must stay below the tolerance


class Evaluation(NamedTuple):
    value: float
    gradient: np.ndarray
    information: np.ndarray  # positive, and about the size of the curvature


class Summit(NamedTuple):
    point: np.ndarray
    value: float
    steps: int
    converged: bool


def maximise(
    evaluate: Callable[[np.ndarray], Evaluation], point: np.ndarray, steps: int, tolerance: float
) -> Summit:
    """Climb for at most `steps` evaluations, or until less than `tolerance` is left to gain."""
    here = evaluate(point)
    moves = changes = np.empty((0, len(point)))
    heights = deque([here.value], maxlen=_PATIENCE + 1)
    used = 1
    while used < steps and np.isfinite(here.value):
        direction = _direction(here, moves, changes)
        promise = direction @ here.gradient
        noise = 1e-14 * abs(here.value)
        stalled = len(heights) > _PATIENCE and heights[-1] - heights[0] < tolerance
        if promise <= noise or (stalled and promise < tolerance):
            return Summit(point, here.value, used, True)

        length = min(1.0, _LONGEST_STEP / np.abs(direction).max())
        while True:
            stop_if_cancelled()
            there = evaluate(point + length * direction)
            used += 1
            gain = there.value - here.value
            uphill = gain >= 1e-4 * length * promise and np.isfinite(there.gradient).all()
            if uphill or used >= steps or length * promise <= noise:
                break
            peak = 0.5 * length * promise / (length * promise - gain) if gain < 0 else 0.5
            length *= min(0.5, max(0.1, peak))

        if uphill:
            move, change = length * direction, here.gradient - there.gradient
            if move @ change > 0.1 * length * promise * 1e-3:
                moves = np.vstack([moves[1 - _MEMORY :], move])
                changes = np.vstack([changes[1 - _MEMORY :], change])
            point, here = point + move, there
            heights.append(here.value)
        elif len(moves):
            moves = changes = moves[:0]
        else:
            return Summit(point, here.value, used, bool(promise < tolerance))
    return Summit(point, here.value, used, False)


def _direction(here: Evaluation, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The two-loop recursion, written as two triangular solves."""
    scale = 1 / here.information
    if len(moves) == 0:
        return scale * here.gradient
    products = moves @ changes.T
    scale *= products[-1, -1] / (changes[-1] ** 2 @ scale)
    first = dtrsv(products, moves @ here.gradient)
    direction = scale * (here.gradient - first @ changes)
    second = dtrsv(products, products.diagonal() * first - changes @ direction, trans=1)
    return direction + second @ moves
