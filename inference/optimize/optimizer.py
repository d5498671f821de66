"""The optimisers' common base, which runs from many starting points side by side."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple

from latentzoo.backend.coding import Params
from latentzoo.inference.problems.base import Run
from latentzoo.inference.running.vectorised import Job, Step, side_by_side


class Start(NamedTuple):
    params: Params
    steps: int
    tolerance: float


class Optimizer(ABC):
    """An optimiser with its data. A subclass is a `Runner` of jobs that begin at a `Start`."""

    @property
    @abstractmethod
    def step(self) -> Step: ...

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


def in_lockstep(
    generators: Sequence[Generator[Any, Any, Any]],
    answer: Callable[[dict[int, Any]], Iterable[Any]],
) -> list[Any]:
    """Run the `generators` in step, so that they can share their work, and return their results.

    At each step, `answer` is given what the unfinished ones have yielded, by their positions. It
    returns what is to be sent to each, in the same order.
    """
    replies, results = dict.fromkeys(range(len(generators))), [None] * len(generators)
    while True:
        requests = {}
        for number, reply in replies.items():
            try:
                requests[number] = generators[number].send(reply)
            except StopIteration as end:
                results[number] = end.value
        if not requests:
            return results
        replies = dict(zip(requests, answer(requests), strict=True))
