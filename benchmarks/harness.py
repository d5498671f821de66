"""Time a contender in a process of its own, so that it starts with nothing compiled."""

import os
import platform
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
from typing import NamedTuple

Contender = Callable[[], Callable[[], float]]
"""Imports its library and loads the data, then returns the work to time, which gives a figure."""


class Measurement(NamedTuple):
    seconds: float
    figure: float
    peak_gb: float  # of the whole process, imports included


def measure(contender: Contender, repeats: int = 1) -> Measurement:
    """The run with the median time."""
    runs = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            runs.append(pool.submit(_run, contender).result())
    return sorted(runs)[repeats // 2]


def machine(*packages: str) -> str:
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    cores = f"{os.cpu_count()} {platform.machine()} cores"
    return f"{cores}, Python {platform.python_version()}, {versions}"


def _run(contender: Contender) -> Measurement:
    warnings.simplefilter("ignore")
    work = contender()
    started = time.perf_counter()
    figure = work()
    seconds = time.perf_counter() - started
    unit = 1 if sys.platform == "darwin" else 1024
    return Measurement(
        seconds, figure, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    )
