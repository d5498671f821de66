"""Exchanges between the processes of `jax.distributed`, when they share the rows of a fit."""

import pickle
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from latentzoo.backend.placement import PLACEMENT

T = TypeVar("T")


def is_leader() -> bool:
    """Return whether this process is the one that writes files."""
    return not PLACEMENT.get().spans_processes or jax.process_index() == 0


def from_each(compute: Callable[[], T]) -> list[T]:
    """Return every process's result of `compute`. An error in one is raised in all, so that none is
    left waiting."""
    if not PLACEMENT.get().spans_processes:
        return [compute()]
    from jax.experimental.multihost_utils import process_allgather

    try:
        message = pickle.dumps(compute())
    except (ValueError, TypeError, MemoryError) as error:
        error.add_note(f"This happened in process {jax.process_index()}.")
        message = pickle.dumps(error)
    # Each new length needs a compilation, so pad to a power of 2. Unpickling ignores the padding.
    length = 2 ** int(process_allgather(np.int32(max(len(message).bit_length(), 12))).max())
    padded = np.frombuffer(message.ljust(length), np.uint8)
    found = [pickle.loads(row.tobytes()) for row in process_allgather(padded)]
    for result in found:
        if isinstance(result, Exception):
            raise result
    return found


def in_each(compute: Callable[[], T]) -> T:
    """Return this process's result of `compute`. An error in one process is raised in all."""
    kept = list[T]()
    from_each(lambda: kept.append(compute()))
    return kept[0]


def all_agree(value: object = None) -> bool:
    """Wait for every process, and return whether all passed the same `value`."""
    return all(other == value for other in from_each(lambda: value))
