"""What the optimisers share: climbs from many points, side by side."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from latentzoo.inference.problem import Run
from latentzoo.inference.running.checkpoints import Slot
from latentzoo.inference.running.lanes import Job, Lanes, Step, side_by_side
from latentzoo.models.family import Params


class Start(NamedTuple):
    params: Params
    steps: int
    tolerance: float


class Climber(ABC):
    """An optimiser with its data: the `Runner` of jobs that begin at a `Start`."""

    @property
    @abstractmethod
    def step(self) -> Step: ...

    @property
    @abstractmethod
    def kind(self) -> Hashable: ...

    @abstractmethod
    def run(self, jobs: list[Job], lanes: Lanes, slot: Slot) -> list[Run]: ...

    def climb(self, params: Params, steps: int, tolerance: float) -> Run:
        return self.climb_all([Start(params, steps, tolerance)])[0]

    def climb_all(
        self, starts: Sequence[Start], report: Callable[[float], Any] = lambda count: None
    ) -> list[Run]:
        """`report` is told of each climb that ends."""
        return climb_together([Job(self, start, report) for start in starts])


def climb_together(jobs: Sequence[Job]) -> list[Run]:
    """The jobs' climbers may have different data, of one shape."""
    return [Run(*found) for found in side_by_side(jobs)]
