"""Maximum likelihood with five traits, and R's mirt by MH-RM beside it.

It needs Rscript on the PATH, with psych and mirt. Our model of the bfi items is the graded one with
a probit link and mirt's has a logit link, so their log-likelihoods differ.

python -m benchmarks.many_traits
"""

from collections.abc import Callable

import pandas as pd

import latentzoo as lz
from benchmarks import bfi
from benchmarks.harness import Contender, machine, measure
from benchmarks.r_peers import in_r

TRAITS = 5


def by_ml(model: lz.MCLT | lz.MFAMD, data: pd.DataFrame) -> Callable[[], float]:
    return lambda: lz.fit(model, data, method="ml", progress=False).log_likelihood


def on_votes() -> Callable[[], float]:
    return by_ml(lz.MCLT(2, TRAITS), lz.load_dataset("house_votes").drop(columns="party"))


def on_bfi() -> Callable[[], float]:
    return by_ml(lz.MFAMD(1, TRAITS), bfi.load())


def by_mirt(cycles: int = 2000) -> tuple[float, ...]:
    """The seconds within R, and the log-likelihood, in at most so many `cycles`."""
    settings = f"method='MHRM', verbose=FALSE, technical=list(NCYCLES={cycles})"
    code = f"mirt(d, {TRAITS}, 'graded', {settings})@Fit$logLik"
    return in_r(bfi.load(), "mirt", code, timeout=3600)


def report(title: str, contender: Contender) -> float:
    seconds, figure, peak, _ = measure(contender)
    print(f"{title:<26}{seconds:7.1f} s   reaching {figure:.2f}   peak {peak:.2f} GB", flush=True)
    return seconds


if __name__ == "__main__":
    print(machine("jax", "numpy"))
    report(f"MCLT(2, {TRAITS}) on the votes", on_votes)
    ours = report(f"MFAMD(1, {TRAITS}) on bfi", on_bfi)
    seconds, figure = by_mirt()
    title = "mirt by MH-RM on bfi"
    print(f"{title:<26}{seconds:7.1f} s   reaching {figure:.2f}   {seconds / ours:.1f}x our time")
