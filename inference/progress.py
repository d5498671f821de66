"""Progress bars: widgets in a notebook, text in a terminal, and nothing in a log file."""

import sys
from collections.abc import Callable, Iterable
from importlib.util import find_spec
from typing import Any, TypeVar

from latentzoo.inference.runtime import parallel_map

T = TypeVar("T")
R = TypeVar("R")


def progress_bar(label: str, total: int, shown: bool) -> Any:
    """A tqdm bar that appears only if the work takes a while, and goes when it is done."""
    notebook = "ipykernel" in sys.modules
    if notebook and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        bar: Any = widget
    else:
        from tqdm import tqdm as text

        bar = text
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    return bar(
        desc=label,
        total=total,
        disable=not (shown and watched),
        delay=0.5,
        leave=False,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
        dynamic_ncols=True,
        file=sys.stdout if notebook else sys.stderr,
    )


def tracked_map(label: str, function: Callable[[T], R], tasks: Iterable[T], shown: bool) -> list[R]:
    """`parallel_map`, with a bar that counts the tasks."""
    tasks = list(tasks)
    with progress_bar(label, len(tasks), shown) as bar:

        def run(task: T) -> R:
            result = function(task)
            bar.update()
            return result

        return parallel_map(run, tasks)
