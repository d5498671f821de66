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

MOST_GB = 1.5

Contender = Callable[[], Callable[[], float]]
"""Imports its library and loads the data, then returns the work to time, which gives a figure."""


class Measurement(NamedTuple):
    seconds: float
    figure: float
    peak_gb: float  # of the whole process, imports included


class Race(NamedTuple):
    title: str
    ours: Contender
    peer_name: str
    peer: Contender
    target: float


def measure(contender: Contender, repeats: int = 1) -> Measurement:
    """The run with the median time."""
    runs = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            runs.append(pool.submit(_run, contender).result())
    return sorted(runs)[repeats // 2]


def race(entry: Race, repeats: int = 3) -> None:
    """Print both times, and whether the targets were met."""
    print(entry.title, flush=True)
    us, peer = measure(entry.ours, repeats), measure(entry.peer)
    for name, (seconds, optimum, peak) in {"latentzoo": us, entry.peer_name: peer}.items():
        print(f"  {name:<10}{seconds:8.2f} s   optimum {optimum:.2f}   peak {peak:.2f} GB")
    ratio = peer.seconds / us.seconds
    checks = {
        f"{ratio:.1f}x, target {entry.target}x": ratio >= entry.target,
        "optimum at least the peer's": us.figure >= peer.figure - 0.05,
        f"under {MOST_GB} GB": us.peak_gb < MOST_GB,
    }
    print(" ", "; ".join(f"{text}: {'met' if met else 'MISSED'}" for text, met in checks.items()))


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
