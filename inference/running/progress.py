"""Progress bars: widgets in a notebook, text in a terminal, and nothing in a log file."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeVar

from latentzoo.inference.running.threads import parallel_map, setting

T = TypeVar("T")
R = TypeVar("R")

_WITHIN_A_BAR = ContextVar("within_a_bar", default=False)


@contextmanager
def progress_bar(label: str, total: float, shown: bool) -> Iterator[Any]:
    """Provide a tqdm bar that appears only if the work takes a while, and goes when it is done."""
    notebook = "ipykernel" in sys.modules
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    as_widget = notebook and find_spec("ipywidgets")
    if notebook and not as_widget and _WITHIN_A_BAR.get():
        watched = False  # a cell cannot move its cursor up to the outer bar
    bar = import_module("tqdm.notebook" if as_widget else "tqdm").tqdm(
        desc=label,
        total=total * (1 + 1e-9),  # so that rounding cannot take the count past the total
        disable=not (shown and watched),
        delay=0.5,
        leave=False,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
        dynamic_ncols=True,
        file=sys.stdout if notebook else sys.stderr,
    )
    with setting(_WITHIN_A_BAR, _WITHIN_A_BAR.get() or shown), bar:
        yield bar


def tracked_map(label: str, function: Callable[[T], R], tasks: Iterable[T], shown: bool) -> list[R]:
    """Apply `parallel_map`, with a bar that counts the tasks."""
    tasks = list(tasks)
    with progress_bar(label, len(tasks), shown) as bar:

        def run(task: T) -> R:
            result = function(task)
            bar.update()
            return result

        return parallel_map(run, tasks)
