"""Threads that compute in float64 without changing JAX's settings, and stop when asked."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from dataclasses import replace
from functools import partial, wraps
from itertools import chain
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from latentzoo.backend.placement import PLACEMENT
from latentzoo.inference.running.devices import find_devices

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 8

PATIENCE = 0.2
"""The seconds that one wait lasts. On some systems Ctrl-C cannot interrupt an unlimited wait."""

_STOPS = ContextVar[tuple[threading.Event, ...]]("stops", default=())
_IN_A_POOL = ContextVar("in_a_pool", default=False)


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def rows_in_float64() -> AbstractContextManager[None]:
    """Return a context in which the work on each row is in float64 too, whatever the `dtype`."""
    return setting(PLACEMENT, replace(PLACEMENT.get(), narrow=False))


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Wrap `function` to run in JAX's 64-bit mode and on any chosen device, on the calling thread
    only. If no device is chosen and the first argument is a fit, the fit's device is used."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        placement, first = PLACEMENT.get(), next(chain(args, kwargs.values()), None)
        if not placement.devices and (name := getattr(first, "_chosen_device", None)):
            with suppress(ValueError):  # the fit may come from a machine with other devices
                placement = replace(placement, devices=find_devices((name,)))
        home = nullcontext() if placement.home is None else jax.default_device(placement.home)
        with jax.enable_x64(True), setting(PLACEMENT, placement), home:
            return function(*args, **kwargs)

    return wrapped


def for_a_thread(
    function: Callable[[], R], stop: threading.Event, pooled: bool = True
) -> Callable[[], R]:
    """Wrap `function` to run on another thread with this one's settings, until `stop` is set."""

    def run() -> R:
        _STOPS.set((*_STOPS.get(), stop))
        _IN_A_POOL.set(pooled)
        stop_if_cancelled()
        with jax.default_device(device):
            return in_float64(function)()

    device = jax.config.jax_default_device
    return partial(copy_context().run, run)


@contextmanager
def _threads(count: int, pooled: bool = True) -> Iterator[Callable[..., Future]]:
    """Provide a function that submits tasks to `count` threads, and cancel the tasks on exit."""
    stop, pool = threading.Event(), ThreadPoolExecutor(count)
    try:
        yield lambda task: pool.submit(for_a_thread(task, stop, pooled))
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def interruptibly(function: Callable[[], R]) -> R:
    """Call `function` off the main thread, which would miss Ctrl-C while XLA compiles or runs."""
    if threading.current_thread() is not threading.main_thread():
        return in_float64(function)()
    with _threads(1, pooled=False) as submit:
        future = submit(function)
        while not wait([future], PATIENCE).done:
            pass
        return future.result()


def n_threads() -> int:
    """Return how many threads to use. It is 1 inside a thread pool, and also with several devices,
    since they must all receive their calls in the same order."""
    if _IN_A_POOL.get() or PLACEMENT.get().parts > 1:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def parallel_map(function: Callable[[T], R], tasks: Iterable[T]) -> list[R]:
    """Run independent tasks on threads, which helps since compiled code releases Python's GIL.

    An error or Ctrl-C returns at once, and running tasks end at their next `stop_if_cancelled()`.
    """
    tasks = list(tasks)
    if (count := min(len(tasks), n_threads())) < 2:
        return [in_float64(function)(task) for task in tasks]
    with _threads(count) as submit:
        futures = [submit(partial(function, task)) for task in tasks]
        for future in wait(futures, return_when=FIRST_EXCEPTION).done:
            future.result()
        return [future.result() for future in futures]


@contextmanager
def meanwhile(*tasks: Callable[[], object]) -> Iterator[None]:
    """Run `tasks` on another core, if there is one, so that their code is compiled in advance.
    Their results and errors are dropped, since the caller makes the same calls later."""
    with _threads(1) as submit:
        for task in tasks if n_threads() > 1 else ():
            submit(np.errstate(all="ignore")(task))
        yield


def stop_if_cancelled() -> None:
    if any(stop.is_set() for stop in _STOPS.get()):
        raise CancelledError
