"""What it takes to begin: the import, and a command with and without its compiled code kept.

python -m benchmarks.startup
"""

import os
import subprocess
import sys
import time
from importlib.resources import files
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.harness import machine


def seconds(*arguments: str, **environment: str) -> float:
    started = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
    return time.perf_counter() - started


def main() -> None:
    print(machine("jax", "numpyro", "pandas", "xarray"))
    imports = ["import latentzoo", "import jax, numpyro, pandas, xarray"]
    ours, theirs = np.median([[seconds("-c", code) for code in imports] for _ in range(11)], 0)
    print(f"Import: {ours:.2f} s against {theirs:.2f}; {ours / theirs:.2f}x")

    votes = str(files("latentzoo.data") / "house_votes.csv")
    flags = ["--model=mlta", "--classes=1-4", "--traits=0-1", "--exclude=party"]
    with TemporaryDirectory() as cache:
        first, second = (
            seconds("-m", "latentzoo", "fit", votes, *flags, XDG_CACHE_HOME=cache) for _ in range(2)
        )
    print(f"A search of eight models: {first:.1f} s, and {second:.1f} s the next time")


if __name__ == "__main__":
    main()
