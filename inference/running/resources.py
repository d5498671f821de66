"""Check the arguments that say where and how work runs, and run the work accordingly."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from os import PathLike
from typing import Any, TypeVar

import jax

from latentzoo.backend.placement import PLACEMENT, Placement, breadth_of
from latentzoo.inference.running.checkpoints import Record, Slot, next_slot, open_checkpoint
from latentzoo.inference.running.devices import device_names, find_devices, precision
from latentzoo.inference.running.executors import as_executor, as_finished
from latentzoo.inference.running.processes import all_agree
from latentzoo.inference.running.threads import in_float64, interruptibly, setting

R = TypeVar("R")

Directory = str | PathLike[str]

_GPU_GIGABYTES = 16  # a GPU with less runs out of memory, and the calls are then made smaller


@dataclass(frozen=True)
class Resources:
    progress: bool = False
    devices: tuple[str, ...] = ()
    dtype: str = "float64"
    memory_gb: float | None = None
    executor: Executor | None = None
    checkpoint: Directory | None = None

    @classmethod
    def of(
        cls,
        progress: bool,
        device: Any,
        dtype: Any,
        executor: Any = None,
        checkpoint: Any = None,
        memory_gb: Any = None,
    ) -> "Resources":
        """Check the user's arguments."""
        names = device_names(device)
        if executor is None:
            find_devices(names)
        elif len(names) > 1 or any(name.endswith("all") for name in names):
            raise ValueError("A worker of executor= uses one device. Name one, such as 'gpu'.")
        if not isinstance(checkpoint, str | PathLike | None) or checkpoint == "":
            raise TypeError(f"checkpoint= takes the path of a folder, not {checkpoint!r}.")
        valid = isinstance(memory_gb, Real) and 0 < float(memory_gb) < float("inf")
        if memory_gb is not None and not valid:
            raise ValueError(f"memory_gb must be a positive number, not {memory_gb!r}.")
        executor = None if executor is None else as_executor(executor)
        return cls(progress, names, precision(dtype), memory_gb, executor, checkpoint)

    @property
    def placement(self) -> Placement:
        """Return this process's devices, precision and memory. With an executor no device is looked
        up, since the workers' devices need not exist here."""
        devices = find_devices(self.devices) if self.executor is None else ()
        return Placement(devices, self.dtype == "float32", self.memory)

    @property
    def memory(self) -> float:
        """Return the bytes that the work may take where it runs."""
        return 1e9 * float(self.memory_gb or (1 if self.breadth == 1 else _GPU_GIGABYTES))

    @cached_property
    def breadth(self) -> int:
        """Return how many times larger a call should be on the tasks' device than on a CPU."""
        if self.executor is None:
            return Placement(find_devices(self.devices)).breadth
        if self.devices:
            return breadth_of(self.devices[0].partition(":")[0])
        ((_, answer),) = as_finished(self.executor, {0: jax.default_backend})
        return breadth_of(answer.result())

    def run(self, work: Callable[[], R], describe: Callable[[], dict[str, Any]]) -> R:
        """Run `work` on the devices. `describe` returns all that its result depends on."""
        placement, slot = self.placement, Slot()
        with setting(PLACEMENT, placement):
            if self.checkpoint is not None or placement.spans_processes:
                devices = f"{placement.parts} {'CPU' if self.breadth == 1 else 'GPU'}"
                described = describe() | {"dtype": self.dtype, "devices": devices}
                description = {name: str(value) for name, value in described.items()}
                if not all_agree(description):
                    raise ValueError(
                        "The processes were given different data or settings. Each must pass the "
                        "same model and options, and the whole table unless local_rows=True."
                    )
                if self.checkpoint is not None:
                    slot = open_checkpoint(self.checkpoint, description)
            return interruptibly(partial(_within_memory, work, slot))

    def results(self, tasks: Sequence[Callable[[], Record]]) -> Iterator[tuple[int, Record]]:
        """Yield each task's number and result, as they come from the checkpoint, this process or
        the executor. Call this within `run`. A `MemoryError` is yielded, and is not saved."""
        slots, sent, away = [next_slot() for _ in tasks], {}, replace(self, executor=None)
        for number, (task, slot) in enumerate(zip(tasks, slots, strict=True)):
            if (kept := slot.result()) is not None:
                yield number, kept
            elif self.executor is None:
                yield number, _finish(slot, partial(_within_memory, task, slot))
            else:
                sent[number] = partial(away._on_a_worker, task, slot.path)
        if self.executor is not None:
            with closing(as_finished(self.executor, sent)) as futures:
                for number, future in futures:
                    yield number, _finish(slots[number], future.result)

    def _on_a_worker(self, task: Callable[[], Record], path: Any) -> Record:
        """Run a task on a worker. Partial work is saved only if the checkpoint's disk is shared."""
        slot = Slot(path if path and path.parent.is_dir() else None)
        with setting(PLACEMENT, self.placement):
            return _within_memory(in_float64(task), slot)


def _within_memory(work: Callable[[], R], slot: Slot) -> R:
    """Run `work`. Whenever memory runs out, halve the size of each call and try again."""
    placement = PLACEMENT.get()
    while True:
        try:
            with setting(PLACEMENT, placement):
                return slot.run(work)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            if placement.breadth == 1 or placement.spans_processes:
                raise MemoryError(
                    "The device ran out of memory. Try dtype='float32', device='cpu' or, for a "
                    "batch, a lower memory_gb=. If several processes share a GPU, start each with "
                    "XLA_PYTHON_CLIENT_PREALLOCATE=false."
                ) from error
        placement = replace(placement, halvings=placement.halvings + 1)


def _finish(slot: Slot, compute: Callable[[], Record]) -> Record:
    """Save and return the result of `compute`. A `MemoryError` is returned, and is not saved."""
    try:
        result = compute()
    except MemoryError as error:
        return error
    slot.finish(result)
    return result
