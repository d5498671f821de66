"""Choose G and q for the simulated households by BIC, and compare the classes with the strata.

python -m benchmarks.households
"""

import time
import warnings
from dataclasses import replace

import numpy as np

import latentzoo as lz
from latentzoo.data import households


def at_truth(fit: lz.Fit) -> lz.Fit:
    """A fit of three classes and one trait, with the generating parameters for its estimates."""
    truth = {
        "weights": np.array(list(households.STRATA.values())),
        "means": households.MEANS,
        "loadings": households.loadings()[..., None],
        "thresholds": np.concatenate([cuts[1:] for cuts in households.THRESHOLDS.values()]),
        "noise": np.zeros(0),
    }
    return replace(fit, _estimate=truth)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lz.LatentZooWarning)
    data = lz.load_dataset("households")
    strata, started = data.pop("stratum"), time.perf_counter()
    search = lz.select(lz.grid(lz.MFAMD, n_classes=range(1, 6), n_traits=[1, 2]), data)
    print(f"{search}\n{time.perf_counter() - started:.0f} s")
    right = next(fit for fit in search.fits if fit and fit.model == lz.MFAMD(3, 1))
    for name, fit in {"the best fit": search.best, "the true parameters": at_truth(right)}.items():
        print(f"ARI of {name}: {lz.adjusted_rand_index(fit, strata):.3f}")
