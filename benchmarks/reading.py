"""`lz.read` beside `pandas.read_csv`, on a million rows by fifty items.

python -m benchmarks.reading
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import latentzoo as lz
from benchmarks.harness import machine, measure

ANSWERS = {
    "codes": ["1", "2", "3", "4", "5"],
    "codes with gaps": ["1", "2", "3", "4", "NA"],
    "words with gaps": ["yes", "no", "unsure", "yes", ""],
}


def reader(name: str, path: Path) -> Callable[[], float]:
    read = {"latentzoo": lz.read, "pandas": pd.read_csv}[name]
    return lambda: len(read(path))


def main() -> None:
    print(machine("pandas"))
    with TemporaryDirectory() as folder:
        path, rng = Path(folder) / "survey.csv", np.random.default_rng(0)
        for kind, answers in ANSWERS.items():
            lines = "".join(",".join(row) + "\n" for row in rng.choice(answers, (50_000, 50)))
            path.write_text(",".join(f"q{item}" for item in range(50)) + "\n" + lines * 20)
            ours, peer = (
                measure(partial(reader, name, path), 3) for name in ("latentzoo", "pandas")
            )
            print(
                f"{kind}: {ours.seconds:.1f} s and {ours.peak_gb:.1f} GB, pandas "
                f"{peer.seconds:.1f} s and {peer.peak_gb:.1f} GB; "
                f"{ours.seconds / peer.seconds:.2f}x (target 2x)"
            )


if __name__ == "__main__":
    main()
