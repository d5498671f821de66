"""Tables 1 and 5 of Gollini and Murphy beside our variational EM, with default settings.

python -m benchmarks.tables [1] [5]
"""

import sys
import time
import warnings

import pandas as pd

import latentzoo as lz
from benchmarks import published

SLACK = 0.5


def compare(data: pd.DataFrame, model: lz.MLTA, paper: dict[str, float], header: bool) -> lz.Fit:
    """Fit one cell and print its row."""
    started = time.perf_counter()
    fit = lz.fit(model, data, method="vem", progress=False)
    row = {"classes": model.n_classes, "traits": model.n_traits, "slopes": model.slopes}
    for name, value in paper.items():
        row |= {f"paper's {name}": f"{value:.1f}", f"our {name}": f"{getattr(fit, name):.1f}"}
    row["seconds"] = f"{time.perf_counter() - started:.1f}"
    if header:
        print(*row, sep="  ")
    print(*(f"{value:>{len(name)}}" for name, value in row.items()), sep="  ", flush=True)
    return fit


def table_1() -> None:
    print("Table 1: NLTCS")
    data, cells, missed = lz.load_dataset("nltcs"), published.NLTCS_BOUNDS, []
    for place, (cell, bound) in enumerate(cells.items()):
        paper = {"bound": bound, "log_likelihood": published.NLTCS_LOG_LIKELIHOODS[cell]}
        if compare(data, lz.MLTA(*cell), paper, place == 0).bound < bound - SLACK:
            missed.append(cell)
    print(f"Cells of {len(cells)} below the paper's bound less {SLACK}: {missed or 'none'}\n")


def table_5() -> None:
    print("Table 5: the House votes as 32 items. The paper gives no bounds here.")
    data = lz.load_dataset("house_votes_ab").drop(columns="party")
    for place, (cell, value) in enumerate(published.VOTES_LOG_LIKELIHOODS.items()):
        compare(data, lz.MLTA(*cell), {"log_likelihood": value}, place == 0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lz.LatentZooWarning)
    for number in sys.argv[1:] or ["1", "5"]:
        {"1": table_1, "5": table_5}[number]()
