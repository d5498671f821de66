"""Run tasks on a `concurrent.futures` executor of threads, processes or machines."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextvars import Context
from functools import cache, partial
from typing import Any, TypeVar

from latentzoo.inference.running.threads import PATIENCE, for_a_thread, stop_if_cancelled

R = TypeVar("R")

_IMPORTER = os.getpid()


def as_executor(given: Any) -> Executor:
    """Return the `given` executor or, for a Dask client, the client's executor."""
    if hasattr(given, "get_executor"):
        return given.get_executor(pure=False)
    if isinstance(given, type) or not hasattr(given, "submit"):
        raise TypeError(
            "executor= takes a concurrent.futures executor, such as ProcessPoolExecutor(4), or a "
            f"Dask Client, not {given!r}."
        )
    return given


def as_finished(
    executor: Executor, tasks: Mapping[int, Callable[[], R]]
) -> Generator[tuple[int, Future[R]], None, None]:
    """Yield each task's number and future, as it ends. Closing the iterator cancels the rest."""
    stop, pending = threading.Event(), dict[Future[R], int]()
    reachable = stop if isinstance(executor, ThreadPoolExecutor) else None
    try:
        for number, task in tasks.items():
            pending[executor.submit(partial(_work, task, reachable))] = number
        while pending:
            stop_if_cancelled()
            wait(pending, PATIENCE, FIRST_COMPLETED)
            done = [future for future in pending if future.done()]
            # Yield the successful tasks first, since an error may end the caller's loop.
            for future in sorted(done, key=lambda one: one.cancelled() or bool(one.exception())):
                yield pending.pop(future), future
    finally:
        stop.set()
        for future in pending:
            future.cancel()


def _work(task: Callable[[], R], stop: threading.Event | None = None) -> R:
    if os.getpid() == _IMPORTER:
        return Context().run(for_a_thread, task, stop or threading.Event())()
    # JAX would hang in this forked process, which inherited JAX's locks but not its threads.
    helper = _helper(os.getpid())
    assert helper.stdin is not None
    assert helper.stdout is not None
    try:
        pickle.dump(task, helper.stdin)
        helper.stdin.flush()
        result, error = pickle.load(helper.stdout)
    except (EOFError, BrokenPipeError) as cause:
        _helper.cache_clear()
        raise ChildProcessError(f"A worker's process died with status {helper.wait()}.") from cause
    if error is not None:
        raise error
    return result


@cache
def _helper(owner: int) -> subprocess.Popen[bytes]:
    """Start a Python subprocess that runs tasks for the process `owner`, until the owner exits."""
    code = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import _serve; _serve()"
    return subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing printed is taken for a reply
    try:
        while True:
            task = pickle.load(sys.stdin.buffer)
            reply: tuple[Any, Exception | None]
            try:
                reply = _work(task), None
            except Exception as error:
                reply = None, error
            pickle.dump(reply, replies)
            replies.flush()
    except (EOFError, BrokenPipeError, KeyboardInterrupt):
        os._exit(0)
