"""Run whole fits in step, so that the jobs of one kind from all of them can be done as one.

Each fit is ordinary code on a thread of its own, which waits whenever it calls `pooled`. Once all
are waiting or finished, what they asked for no longer depends on timing, and is served.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from latentzoo.inference.running.checkpoints import FOLDER
from latentzoo.inference.running.threads import for_a_thread, n_threads

T = TypeVar("T")
R = TypeVar("R")

Serve = Callable[[list[Any], bool], list[Any]]
"""Takes jobs, and whether they may come from several fits. Returns a result for each."""


class _Wish(NamedTuple):
    kind: Hashable
    serve: Serve
    jobs: list[Any]


class _Ending(NamedTuple):
    result: Any
    error: BaseException | None


_ASK = ContextVar[Callable[[_Wish], list[Any]] | None]("ask", default=None)


def pooled(kind: Hashable, serve: Serve, jobs: list[Any]) -> list[Any]:
    """Have `jobs` served, within `gather` together with all others of their `kind`."""
    ask = _ASK.get()
    return serve(jobs, False) if ask is None else ask(_Wish(kind, serve, jobs))


def gather(function: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
    """Map `function` over `tasks`, pooling their jobs."""
    if len(tasks) == 1:
        return [function(tasks[0])]
    stop, turns = threading.Event(), threading.Semaphore(n_threads())
    news: SimpleQueue[tuple[int, _Wish | _Ending]] = SimpleQueue()
    replies: list[SimpleQueue] = [SimpleQueue() for _ in tasks]
    slots = [FOLDER.get().slot() for _ in tasks]

    def ask(number: int, wish: _Wish) -> list[Any]:
        turns.release()
        news.put((number, wish))
        reply = replies[number].get()
        turns.acquire()
        if stop.is_set():
            raise CancelledError
        return reply

    def work(number: int) -> R:
        _ASK.set(partial(ask, number))
        with slots[number].entered():
            return function(tasks[number])

    def live(number: int, run: Callable[[], R]) -> None:
        with turns:
            try:
                news.put((number, _Ending(run(), None)))
            except BaseException as error:
                news.put((number, _Ending(None, error)))

    results: dict[int, R] = {}
    try:
        for number in range(len(tasks)):
            run = for_a_thread(partial(work, number), stop)
            threading.Thread(target=live, args=(number, run)).start()
        while len(results) < len(tasks):
            wishes: dict[int, _Wish] = {}
            while len(wishes) + len(results) < len(tasks):
                number, message = news.get()
                if isinstance(message, _Wish):
                    wishes[number] = message
                elif message.error is not None:
                    raise message.error
                else:
                    results[number] = message.result
            for number, reply in _served(dict(sorted(wishes.items()))).items():
                replies[number].put(reply)
        return [results[number] for number in range(len(tasks))]
    finally:
        stop.set()
        for queue in replies:
            queue.put(None)


def _served(wishes: dict[int, _Wish]) -> dict[int, list[Any]]:
    replies: dict[int, list[Any]] = {}
    for kind in dict.fromkeys(wish.kind for wish in wishes.values()):
        alike = {number: wish for number, wish in wishes.items() if wish.kind == kind}
        jobs = [job for wish in alike.values() for job in wish.jobs]
        results = iter(next(iter(alike.values())).serve(jobs, True))
        replies |= {number: [next(results) for _ in wish.jobs] for number, wish in alike.items()}
    return replies
