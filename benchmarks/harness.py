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
from typing import Any, NamedTuple

Contender = Callable[[], Callable[[], Any]]
"""Imports its library and loads the data, then returns the work to time. That gives a figure, or a
function that computes one outside the time."""


class Measurement(NamedTuple):
    seconds: float
    figure: Any
    peak_gb: float  # of the whole process, imports included
    processor_seconds: float = float("nan")  # of all its threads, and of any programs that it ran


class Race(NamedTuple):
    title: str
    ours: Contender
    peer_name: str
    peer: Contender


def measure(contender: Contender, repeats: int = 1) -> Measurement:
    """The run with the median time."""
    runs = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            runs.append(pool.submit(_run, contender).result())
    return sorted(runs)[repeats // 2]


def race(entry: Race, repeats: int = 3) -> None:
    """Print both times, and their ratio."""
    print(entry.title, flush=True)
    us, peer = measure(entry.ours, repeats), measure(entry.peer)
    for name, (seconds, optimum, peak, _) in {"latentzoo": us, entry.peer_name: peer}.items():
        print(f"  {name:<10}{seconds:8.2f} s   optimum {optimum:.2f}   peak {peak:.2f} GB")
    print(f"  {peer.seconds / us.seconds:.1f}x", flush=True)


def machine(*packages: str) -> str:
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    cores = f"{os.cpu_count()} {platform.machine()} cores"
    return f"{cores}, Python {platform.python_version()}, {versions}"


def _run(contender: Contender) -> Measurement:
    warnings.simplefilter("ignore")
    work = contender()
    started, spent = time.perf_counter(), sum(os.times()[:4])
    figure = work()
    seconds, spent = time.perf_counter() - started, sum(os.times()[:4]) - spent
    figure = figure() if callable(figure) else figure
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    return Measurement(seconds, figure, peak, spent)
