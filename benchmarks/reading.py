"""`lz.read` beside `pandas.read_csv` on a million rows by fifty items; how its time grows with the
columns; and how soon it refuses a file that expands beyond the limit.

python -m benchmarks.reading

To compare two versions, run it under each. Processor times suit a busy machine.
"""

import gzip
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyreadstat

import latentzoo as lz
from benchmarks.harness import machine, measure

ANSWERS = {
    "codes": ["1", "2", "3", "4", "5"],
    "codes with gaps": ["1", "2", "3", "4", "NA"],
    "words with gaps": ["yes", "no", "unsure", "yes", ""],
}


def reader(name: str, path: Path) -> Callable[[], float]:
    """The work's figure is its processor time."""

    def work() -> float:
        started = time.process_time()
        {"latentzoo": lz.read, "pandas": pd.read_csv, "refusal": _refused}[name](path)
        return time.process_time() - started

    return work


def _refused(path: Path) -> None:
    try:
        lz.read(path)
    except ValueError:
        return
    raise AssertionError(f"{path} was read.")


def long_files(path: Path, rng: np.random.Generator) -> None:
    for kind, answers in ANSWERS.items():
        lines = "".join(",".join(row) + "\n" for row in rng.choice(answers, (50_000, 50)))
        path.write_text(",".join(f"q{item}" for item in range(50)) + "\n" + lines * 20)
        ours, peer = (measure(partial(reader, name, path), 3) for name in ("latentzoo", "pandas"))
        print(
            f"{kind}: {ours.seconds:.1f} s ({ours.figure:.1f} s of processor time) and "
            f"{ours.peak_gb:.1f} GB, pandas {peer.seconds:.1f} s ({peer.figure:.1f} s) and "
            f"{peer.peak_gb:.1f} GB; {ours.seconds / peer.seconds:.2f}x"
        )


def wide_files(folder: Path, rng: np.random.Generator) -> None:
    scale = dict(enumerate(["never", "seldom", "often", "always"]))
    for name, widths in {
        "a.sav": (200, 2000),
        "a.dta": (200, 2000),
        "a.csv": (1200, 12_000),
    }.items():
        seconds = []
        for width in widths:
            frame = pd.DataFrame(rng.integers(4, size=(100, width))).add_prefix("question_")
            if name == "a.csv":
                frame.to_csv(folder / name, index=False)
            else:
                write = getattr(pyreadstat, f"write_{name[2:]}")
                write(frame, str(folder / name), variable_value_labels=dict.fromkeys(frame, scale))
            seconds.append(measure(partial(reader, "latentzoo", folder / name), 3).figure)
        print(
            f"{name[1:]} of {widths[0]:,} and {widths[1]:,} columns: {seconds[0]:.2f} and "
            f"{seconds[1]:.2f} s of processor time, {seconds[1] / seconds[0]:.1f}x (linear is 10x)"
        )


def expanding_file(path: Path) -> None:
    path.write_bytes(gzip.compress(b"0,1\n" * 2**22, 6) * 256)
    found = measure(partial(reader, "refusal", path))
    print(
        f"{path.stat().st_size / 1e6:.0f} MB that expand to 4 GB: refused after "
        f"{found.seconds:.1f} s, at {found.peak_gb:.1f} GB"
    )


def main() -> None:
    print(machine("pandas"))
    with TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        long_files(folder / "survey.csv", rng)
        wide_files(folder, rng)
        expanding_file(folder / "survey.csv.gz")


if __name__ == "__main__":
    main()
