"""SQUAREM (Varadhan and Roland, 2008): extrapolate an EM map, and never accept a fall."""

from collections.abc import Callable, Iterator

import numpy as np

from latentzoo.inference.problem import Run
from latentzoo.inference.runtime import stop_if_cancelled

Step = Callable[[np.ndarray], tuple[float, np.ndarray]]
Adjust = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def accelerate(
    step: Step, state: np.ndarray, adjust: Adjust
) -> Iterator[tuple[float, np.ndarray, int]]:
    """Yield (objective, state, evaluations so far) once per cycle, the objective never falling.

    `step` returns the objective at a state, and a state at which it is no lower. Where a limit on
    the parameters costs it a little, the better state stays the result. `adjust` may improve a
    jump, given it and the two plain steps before it.
    """
    value, once = step(state)
    used, longest, best = 1, 1.0, (value, state)
    while True:
        best = best if value < best[0] else (value, state)
        yield *best, used
        stop_if_cancelled()
        floor, twice = step(once)
        move = once - state
        bend = twice - once - move
        length = np.sqrt(_square(move) / max(_square(bend), 1e-300))
        length = min(max(length, 1.0), longest)
        # One plain step lets the fast directions settle before the jump is judged.
        _, state = step(adjust(state + 2 * length * move + length**2 * bend, once, twice))
        value, once = step(state)
        used += 3
        if value >= floor:
            longest *= 4 if length == longest else 1
        else:
            state, longest = twice, max(1.0, length / 4)
            value, once = step(state)
            used += 1


def until_settled(runs: Iterator[Run], steps: int, tolerance: float) -> Run:
    """Stop when three estimates in a row of the objective's limit agree within `tolerance`."""
    values, limits = [], []
    for run in runs:
        values.append(run.value)
        if len(values) >= 3:
            limits.append(aitken_limit(*values[-3:]))
        if len(limits) >= 3 and max(limits[-3:]) < min(limits[-3:]) + tolerance:
            return run._replace(converged=True)
        if run.steps >= steps or not np.isfinite(run.value):
            break
    return run


def aitken_limit(older: float, old: float, new: float) -> float:
    """Where a linearly converging sequence is heading; infinite while it is not slowing down."""
    gain, previous_gain = new - old, old - older
    if gain <= 1e-13 * abs(new):
        return new
    return old + gain / (1 - gain / previous_gain) if gain < previous_gain else np.inf


def _square(vector: np.ndarray) -> float:
    # Not `@`, which would wake BLAS's threads to compete with the other starts.
    return float(np.einsum("i,i->", vector, vector))
