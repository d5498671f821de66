"""Where computations run: in float64 without changing JAX's settings, and on several cores."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 8
_worker = threading.local()


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Switch on JAX's 64-bit mode for the call, on the calling thread."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def parallel_map(function: Callable[[T], R], tasks: Iterable[T]) -> list[R]:
    """Run independent tasks on threads, since compiled code releases the interpreter.

    On an error or Ctrl-C, running tasks end at their next `stop_if_cancelled()`.
    """
    tasks = list(tasks)
    n_threads = min(len(tasks), _usable_cores(), _MOST_THREADS)
    if n_threads < 2 or hasattr(_worker, "cancelled"):
        return [in_float64(function)(task) for task in tasks]
    cancelled = threading.Event()
    pool = ThreadPoolExecutor(
        n_threads, initializer=setattr, initargs=(_worker, "cancelled", cancelled)
    )
    try:
        futures = [pool.submit(in_float64(function), task) for task in tasks]
        for future in wait(futures, return_when=FIRST_EXCEPTION).done:
            future.result()
        return [future.result() for future in futures]
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def stop_if_cancelled() -> None:
    if hasattr(_worker, "cancelled") and _worker.cancelled.is_set():
        raise CancelledError


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
