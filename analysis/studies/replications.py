"""Fit many simulated tables in batches, and keep only a summary of each."""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import pandas as pd

from latentzoo.data.messages import warn
from latentzoo.inference.batch import fit_all
from latentzoo.inference.estimation import Request
from latentzoo.inference.running.progress import progress_bar
from latentzoo.inference.running.resources import Resources
from latentzoo.inference.running.tables import for_each

_AT_ONCE = 64  # tables whose fits are held at one time, on a CPU


def replicate(
    requests: Iterable[Request],
    total: int,
    summarise: Callable[[int, Any], Any],
    resources: Resources,
) -> tuple[list[Any], pd.DataFrame]:
    """Fit the requests, and call `summarise` with each one's number and fit. Return the summaries,
    with None where either step failed, and a table of what became of each fit."""
    requests, summaries, outcomes = iter(requests), list[Any](), []
    with progress_bar("Replications", total, resources.progress) as bar:
        while batch := list(islice(requests, _AT_ONCE * resources.breadth)):
            fits = fit_all(batch, resources, "Data sets")
            numbers = range(len(summaries), len(summaries) + len(fits))
            for fit, found in zip(fits, for_each(summarise, numbers, fits), strict=True):
                failed: Any = isinstance(found, Exception)
                summaries.append(None if failed else found)
                notes = [str(found)] if failed else fit.warnings  # type: ignore[union-attr]
                outcomes.append((failed, not failed and fit.converged, " ".join(notes)))  # type: ignore[union-attr]
            bar.update(len(batch))
    return summaries, pd.DataFrame(outcomes, columns=["failed", "converged", "warnings"])


def report_outcomes(fits: pd.DataFrame) -> None:
    """Warn of fits that failed or did not converge, or raise an error if all of them failed."""
    if (failed := fits["failed"]).all():
        raise ValueError(f"No simulated table could be fitted. {fits['warnings'].iloc[0]}")
    if not fits["converged"].all():
        warn(
            f"Of {len(fits):,} fits, {failed.sum():,} failed and are left out, and "
            f"{(~fits['converged'] & ~failed).sum():,} did not converge and are kept. The study's "
            ".fits has the reasons."
        )


def outcomes_line(fits: pd.DataFrame) -> str:
    failed = fits["failed"].sum()
    stopped = (~fits["converged"]).sum() - failed
    return f"{len(fits):,} fits: {failed:,} failed, and {stopped:,} did not converge"
