"""What the optimisers share: runs from many points, side by side."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from latentzoo.backend.coding import Params
from latentzoo.inference.problems.base import Run
from latentzoo.inference.running.checkpoints import Slot
from latentzoo.inference.running.vectorised import Job, Step, Stepper, side_by_side


class Start(NamedTuple):
    params: Params
    steps: int
    tolerance: float


class Optimizer(ABC):
    """An optimiser with its data: the `Runner` of jobs that begin at a `Start`."""

    @property
    @abstractmethod
    def step(self) -> Step: ...

    @property
    @abstractmethod
    def kind(self) -> Hashable: ...

    @abstractmethod
    def run(self, jobs: list[Job], stepper: Stepper, slot: Slot) -> list[Run]: ...

    def maximize(self, params: Params, steps: int, tolerance: float) -> Run:
        return self.maximize_all([Start(params, steps, tolerance)])[0]

    def maximize_all(
        self, starts: Sequence[Start], report: Callable[[float], Any] = lambda count: None
    ) -> list[Run]:
        """Maximise from each of the `starts`, and tell `report` of each run that ends."""
        return maximize_together([Job(self, start, report) for start in starts])


def maximize_together(jobs: Sequence[Job]) -> list[Run]:
    """Run all the jobs side by side, though their optimizers may be of different tables."""
    return [Run(*found) for found in side_by_side(jobs)]
