"""L-BFGS with a preconditioner that changes from step to step, for many runs at once.

Scaled by the complete-data information, a gradient step is close to an EM step, and the
quasi-Newton memory then removes EM's slow convergence. Neither SciPy's L-BFGS nor Optax's takes
such a scale. For a CPU the loop runs on the host, so that only the objective is compiled. For an
accelerator, `many_steps` runs the same code on the device.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from latentzoo.backend.coding import AnyArray
from latentzoo.inference.running.checkpoints import Slot
from latentzoo.inference.running.threads import stop_if_cancelled

_MEMORY = 30
_LONGEST_STEP = 0.5
_STEPS_BETWEEN_CHECKS = 8
_STEPS_IN_A_CALL = 16 * _STEPS_BETWEEN_CHECKS
_PATIENCE = 4  # steps over which the gain must stay below the tolerance


class Evaluation(NamedTuple):
    """The objective and its derivatives at one point, or at several along a leading dimension."""

    value: AnyArray
    gradient: np.ndarray
    information: np.ndarray  # positive, and about the size of the curvature


class Maximum(NamedTuple):
    point: np.ndarray
    value: float
    steps: int
    converged: bool


def maximize(
    evaluate: Callable[[np.ndarray], Evaluation],
    point: np.ndarray,
    steps: int,
    tolerance: float,
    scales: AnyArray = 1.0,
) -> Maximum:
    """Maximise for at most `steps` evaluations, or until less than `tolerance` is left to gain."""

    def of_one(points: np.ndarray, _: np.ndarray) -> Evaluation:
        return Evaluation(*(np.array([part]) for part in evaluate(points[0])))

    limits = np.array([steps]), np.array([tolerance])
    return maximize_all(of_one, point[None], *limits, scales=scales)[0]


def maximize_all(
    evaluate: Callable[[np.ndarray, np.ndarray], Evaluation],
    points: np.ndarray,
    steps: np.ndarray,
    tolerances: np.ndarray,
    rounding: float = 0.0,
    slot: Slot | None = None,
    scales: AnyArray = 1.0,
    is_hopeless: Callable[[np.ndarray], bool] = lambda point: False,
    on_device: Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]] | None = None,
) -> list[Maximum]:
    """Maximise from each of the `points`. `evaluate` takes trial points and their runs' numbers.

    Values may have a relative error of `rounding`; within that, gains are estimated from gradients.
    No step moves a parameter by more than half of its entry in `scales`. Every few steps, a run is
    ended if its point `is_hopeless`. Given `on_device`, which applies `many_steps` to the state of
    some runs, `evaluate` is not called.
    """
    slot = slot or Slot()
    if saved := slot.state():
        maxima, runs = saved[0], _Runs(**saved[1])
    elif on_device is None:
        there = evaluate(points, np.arange(len(points)))
        maxima, runs = [None] * len(points), _Runs.at(points, there, 1)
    else:  # start from a value of minus infinity, so that the first evaluation is accepted
        nothing = Evaluation(np.full(len(points), -np.inf), 0 * points, np.ones(points.shape))
        runs = _Runs(**on_device(vars(_Runs.at(points, nothing, 0))))
        maxima = [None] * len(points)
    while True:
        stop_if_cancelled()
        slot.offer(lambda: (maxima, vars(runs)))  # noqa: B023
        with np.errstate(all="ignore"):
            runs.set_direction(np.broadcast_to(scales, points.shape)[runs.number])
            ended, converged = runs.stopping(steps[runs.number], tolerances[runs.number])
        for at in np.flatnonzero(runs.used % _STEPS_BETWEEN_CHECKS == 0):
            ended[at] |= is_hopeless(runs.point[at])
        for at in np.flatnonzero(ended):
            figures = float(runs.value[at]), int(runs.used[at]), bool(converged[at])
            maxima[runs.number[at]] = runs.point[at].copy(), *figures
        if ended.all():
            return [Maximum(*maximum) for maximum in maxima]
        if ended.any():
            runs = _Runs(**{name: values[~ended] for name, values in vars(runs).items()})
        if on_device is not None:
            runs = _Runs(**on_device(vars(runs)))
            continue
        there = evaluate(runs.point + runs.move, runs.number)
        with np.errstate(all="ignore"):
            runs.update(there, rounding)


def many_steps(
    evaluate: Callable[[Any], Evaluation],
    state: dict[str, Any],
    steps: Any,
    tolerance: Any,
    rounding: float,
    scales: Any,
) -> dict[str, Any]:
    """Advance the `state` of one run in compiled code, to its end or by `_STEPS_IN_A_CALL`."""

    def goes_on(state: dict[str, Any]) -> Any:
        runs = _Runs(**state)
        return ((runs.used == 0) | (~runs.stopping(steps, tolerance)[0] & (runs.used < last)))[0]

    def step(state: dict[str, Any]) -> dict[str, Any]:
        runs = _Runs(**state)
        there = evaluate((runs.point + runs.move)[0])
        runs.update(Evaluation(*(part[None] for part in there)), rounding)
        runs.set_direction(scales)
        return vars(runs)

    last = state["used"] + _STEPS_IN_A_CALL
    ended = jax.lax.while_loop(goes_on, step, {name: v[None] for name, v in state.items()})
    return {name: v[0] for name, v in ended.items()}


@dataclass
class _Runs:
    """The unfinished runs, along each array's first dimension. The memory is a ring buffer."""

    number: np.ndarray  # the run's position among all the runs
    used: np.ndarray  # evaluations so far
    point: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    gains: np.ndarray  # the rise in the objective at each of the last few steps
    # The line search:
    direction: np.ndarray
    promise: np.ndarray  # the directional derivative: the gain of a full step, to first order
    length: np.ndarray  # the step length, or NaN before a line search's first trial
    stuck: np.ndarray  # whether the search failed even along the scaled gradient
    # The memory:
    n_pairs: np.ndarray
    moves: np.ndarray
    changes: np.ndarray  # the fall in the gradient over each move
    curvatures: np.ndarray  # the inner product of each move and its change
    inverse: np.ndarray  # the inverse of the triangular matrix of older moves times newer changes

    @classmethod
    def at(cls, points: np.ndarray, there: Evaluation, used: int) -> "_Runs":
        count, size = points.shape
        value, gradient, information = map(np.array, there)
        return cls(
            number=np.arange(count),
            used=np.full(count, used),
            point=points.astype(float),
            value=value,
            gradient=gradient,
            information=information,
            gains=np.full((count, _PATIENCE), np.inf),
            direction=np.zeros((count, size)),
            promise=np.zeros(count),
            length=np.full(count, np.nan if used else 0.0),
            stuck=np.zeros(count, bool),
            n_pairs=np.zeros(count, int),
            moves=np.zeros((count, _MEMORY, size)),
            changes=np.zeros((count, _MEMORY, size)),
            curvatures=np.zeros((count, _MEMORY)),
            inverse=np.zeros((count, _MEMORY, _MEMORY)),
        )

    @property
    def move(self) -> np.ndarray:
        """Return each run's step to its next trial."""
        return self.length[:, None] * self.direction

    def set_direction(self, scales: np.ndarray) -> None:
        """Set the search direction, by the two-loop recursion in its compact form."""
        xp = self.point.__array_namespace__()
        newest = np.arange(len(self.number)), (self.n_pairs - 1) % _MEMORY
        scale = 1 / self.information
        sizing = self.curvatures[newest] / _dot(self.changes[newest] ** 2, scale)
        scale *= xp.where(self.n_pairs > 0, sizing, 1)[:, None]
        first = _apply(self.inverse, _apply(self.moves, self.gradient))
        direction = scale * (self.gradient - _apply(self.changes.mT, first))
        second = _apply(self.inverse.mT, self.curvatures * first - _apply(self.changes, direction))
        self.direction = direction + _apply(self.moves.mT, second)
        self.promise = _dot(self.direction, self.gradient)
        longest = xp.minimum(1, _LONGEST_STEP / xp.abs(self.direction / scales).max(1))
        self.length = xp.where(xp.isnan(self.length), longest, self.length)

    def stopping(self, steps: np.ndarray, tolerances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which runs end here, and which of those have converged."""
        stalled = self.stuck | (self.gains.sum(1) < tolerances)
        converged = (self.promise <= self._noise) | (stalled & (self.promise < tolerances))
        lost = ~self.point.__array_namespace__().isfinite(self.value + self.promise)
        return converged | self.stuck | lost | (self.used >= steps), converged & ~lost

    def update(self, there: Evaluation, rounding: float) -> None:
        """Accept each trial step that meets Armijo's condition, and backtrack on the others."""
        xp, move = self.point.__array_namespace__(), self.move
        self.used += 1
        predicted, gain = self.length * self.promise, there.value - self.value
        change = self.gradient - there.gradient
        curvature = _dot(move, change)
        if rounding:
            trapezium = predicted - curvature / 2
            gain = xp.where(abs(gain - trapezium) < rounding * abs(self.value), trapezium, gain)
        uphill = (gain >= 1e-4 * predicted) & xp.isfinite(curvature)
        peak = xp.where(gain < 0, 0.5 * predicted / (predicted - gain), 0.5)
        self.length = xp.where(uphill, np.nan, self.length * xp.fmin(0.5, xp.fmax(0.1, peak)))
        failed = ~uphill & (predicted <= self._noise)
        self.stuck = failed & (self.n_pairs == 0)
        self.length = xp.where(failed, np.nan, self.length)
        self.n_pairs = xp.where(failed, 0, self.n_pairs)
        self.inverse = _put(self.inverse, _places(failed), 0)

        self._store_pair(_places(uphill & (curvature > 1e-4 * predicted)), move, change, curvature)
        taken = uphill[:, None]
        self.gains = xp.where(taken, xp.column_stack([self.gains[:, 1:], gain]), self.gains)
        self.point = xp.where(taken, self.point + move, self.point)
        self.value = xp.where(uphill, there.value, self.value)
        self.gradient = xp.where(taken, there.gradient, self.gradient)
        self.information = xp.where(taken, there.information, self.information)

    def _store_pair(
        self, which: np.ndarray, move: np.ndarray, change: np.ndarray, curvature: np.ndarray
    ) -> None:
        """Replace the oldest (move, change) pair, and update only its part of `inverse`."""
        place = self.n_pairs[which] % _MEMORY
        row, column = np.s_[which, place], np.s_[which, :, place]
        inverse = _put(_put(self.inverse, row, 0), column, 0)
        products = _apply(inverse, _apply(self.moves, change))[which]
        inverse = _put(inverse, column, -products / curvature[which, None])
        self.inverse = _put(inverse, (*row, place), 1 / curvature[which])
        self.moves = _put(self.moves, row, move[which])
        self.changes = _put(self.changes, row, change[which])
        self.curvatures = _put(self.curvatures, row, curvature[which])
        self.n_pairs = _put(self.n_pairs, which, self.n_pairs[which] + 1)

    @property
    def _noise(self) -> np.ndarray:
        return 1e-14 * abs(self.value)


def _places(mask: Any) -> Any:
    """Return the indices where `mask` holds. In compiled code the array is padded with indices past
    the end, which `_put` skips."""
    if isinstance(mask, np.ndarray):
        return np.flatnonzero(mask)
    return jnp.flatnonzero(mask, size=len(mask), fill_value=len(mask))


def _put(array: Any, index: Any, values: Any) -> Any:
    if not isinstance(array, np.ndarray):
        return array.at[index].set(values, mode="drop")
    array[index] = values
    return array


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left.__array_namespace__().einsum("np,np->n", left, right)
