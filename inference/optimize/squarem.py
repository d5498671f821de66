"""SQUAREM (Varadhan and Roland, 2008), which extrapolates EM but never lets the objective fall.

A run is a generator, so that many can share each compiled call. It yields a state, and is sent the
result of one EM step: the objective at that state, and a new state at which it is no lower.
"""

from abc import abstractmethod
from collections.abc import Callable, Generator, Iterable
from typing import Any

import jax
import numpy as np

from latentzoo.backend.placement import PLACEMENT
from latentzoo.inference.lbfgs import Maximum
from latentzoo.inference.optimize.optimizer import Optimizer, Start, in_lockstep
from latentzoo.inference.problems.base import Run
from latentzoo.inference.running.checkpoints import Slot
from latentzoo.inference.running.vectorised import Job, Step, Stepper

Iteration = Generator[np.ndarray, Any, Run]
Adjust = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_CYCLES_ON_DEVICE = 12


class AcceleratedEM(Optimizer):
    """An optimiser whose step maps a state vector to (objective, next state, any other results).

    An accelerator takes several cycles of EM as one step, so that it seldom returns to the host.
    """

    kind = None  # any jobs can share a call, since each is steered by its own optimizer

    def __init__(self, step: Step) -> None:
        self._step, self.cycles = step, _CYCLES_ON_DEVICE if PLACEMENT.get().is_accelerator else 1
        if self.cycles > 1:
            self._step = step._replace(function=_cycles, static=(step.function, step.static))

    @property
    def step(self) -> Step:
        return self._step

    @abstractmethod
    def ascent(self, start: Start) -> Iteration: ...

    def run(self, jobs: list[Job], stepper: Stepper, slot: Slot) -> list[Run]:
        def ascent(job: Job) -> Iteration:
            run = yield from job.runner.ascent(job.start)
            job.report(1)
            return run

        def step(states: dict[int, np.ndarray]) -> Iterable[tuple]:
            results = stepper(np.stack(list(states.values())), np.array(list(states)))
            return zip(*results, strict=True)

        return in_lockstep([ascent(job) for job in jobs], step)

    def accelerated(
        self, state: np.ndarray, adjust: Adjust, start: Start
    ) -> Generator[np.ndarray, Any, Maximum]:
        """Iterate until three successive estimates of the objective's limit agree within the
        tolerance of the `start`, or its number of cycles is used up.

        If a limit on the parameters makes a step lower the objective, the better state is kept.
        `adjust` may improve an extrapolated state, given that and the two EM steps before it.
        """
        value, once, *_ = yield state
        used, longest, best, history, limits = 1, 1.0, state, [float(value)], []
        while True:
            if len(history) >= 3:
                limits.append(aitken_limit(*history[-3:]))
            settled = len(limits) >= 3 and max(limits[-3:]) < min(limits[-3:]) + start.tolerance
            if settled or used >= start.steps // self.cycles or not np.isfinite(history[-1]):
                return Maximum(best, history[-1], used * self.cycles, bool(settled))
            floor, twice, *_ = yield once
            move = once - state
            bend = twice - once - move
            length = float(np.sqrt(_square(move) / max(_square(bend), 1e-300)))
            length = min(max(length, 1.0), longest)
            # One plain EM step lets the fast directions settle before the extrapolation is judged.
            _, state, *_ = yield adjust(state + 2 * length * move + length**2 * bend, once, twice)
            value, once, *_ = yield state
            used += 3
            if value >= floor:
                longest *= 4 if length == longest else 1
            else:
                state, longest = twice, max(1.0, length / 4)
                value, once, *_ = yield state
                used += 1
            best = best if value < history[-1] else state
            history.append(history[-1] if value < history[-1] else float(value))


def _cycles(function: Callable[..., Any], static: tuple, state: Any, data: Any) -> tuple:
    """Repeat a cycle of EM. All results but the next state are those of the first cycle."""

    def cycle(now: Any, _: None) -> tuple[Any, tuple]:
        value, after, *rest = function(*static, now, data)
        return after, (value, *rest)

    end, results = jax.lax.scan(cycle, state, length=_CYCLES_ON_DEVICE)
    value, *rest = (result[0] for result in results)
    return value, end, *rest


def aitken_limit(older: float, old: float, new: float) -> float:
    """Return Aitken's estimate of a sequence's limit, or infinity unless its gains shrink."""
    gain, previous_gain = new - old, old - older
    if gain <= 1e-13 * abs(new):
        return new
    return old + gain / (1 - gain / previous_gain) if gain < previous_gain else np.inf


def _square(vector: np.ndarray) -> float:
    # Not `@`, which would wake BLAS's threads to compete with the other starts.
    return float(np.einsum("i,i->", vector, vector))
