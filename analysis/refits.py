"""Refit models to more tables than fit in memory, in batches, keeping only summaries."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import pandas as pd

from latentzoo.data.messages import warn
from latentzoo.data.responses import Responses
from latentzoo.inference.batch import fit_all, tables_at_once
from latentzoo.inference.estimation import Request
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.progress import progress_bar
from latentzoo.inference.running.resources import Resources
from latentzoo.inference.running.tables import for_each

_AT_ONCE = 64  # replications whose fits are held at one time, on a CPU


def refit_each(
    fits: list[Fit], tables: Iterable[Responses], resources: Resources, label: str, **options: Any
) -> Iterator[Fit | Exception]:
    """Refit all the `fits` to each table in turn, and yield each refit or the reason why it failed.
    Only as many tables are made at a time as the memory allows."""
    tables = iter(tables)
    for first in tables:
        batch = [first, *islice(tables, tables_at_once(first, resources) - 1)]
        yield from fit_all(
            [Request.like(fit, table, **options) for table in batch for fit in fits],
            resources,
            label,
        )


def replicate(
    requests: Iterable[Request],
    total: int,
    summarise: Callable[[int, Any], Any],
    resources: Resources,
) -> tuple[dict[int, Any], pd.DataFrame]:
    """Fit the requests of a study, and call `summarise` with each one's number and fit. Return the
    summaries by number, except where either step failed, and a table of what became of each fit."""
    requests, summaries, outcomes = iter(requests), {}, list[tuple[bool, bool, str]]()
    with progress_bar("Replications", total, resources.progress) as bar:
        while batch := list(islice(requests, _AT_ONCE * resources.breadth)):
            fits: list[Any] = fit_all(batch, resources, "Data sets")
            numbers = range(len(outcomes), len(outcomes) + len(fits))
            for fit, summary in zip(fits, for_each(summarise, numbers, fits), strict=True):
                if isinstance(summary, Exception):
                    outcomes.append((True, False, str(summary)))
                else:
                    summaries[len(outcomes)] = summary
                    outcomes.append((False, fit.converged, " ".join(fit.warnings)))
            bar.update(len(batch))
    return summaries, pd.DataFrame(outcomes, columns=["failed", "converged", "warnings"])


def report_outcomes(fits: pd.DataFrame, n_models: int = 1) -> None:
    """Warn of fits that failed or did not converge. Each table has `n_models` consecutive fits.
    Raise an error if the first model failed on every table."""
    if fits["failed"].iloc[::n_models].all():
        raise ValueError(f"No simulated table could be fitted. {fits['warnings'].iloc[0]}")
    if not fits["converged"].all():
        failed, stopped = _counts(fits)
        warn(
            f"Of {len(fits):,} fits, {failed:,} failed and are left out, and {stopped:,} did not "
            "converge and are kept. The study's .fits has the reasons."
        )


def outcomes_line(fits: pd.DataFrame) -> str:
    failed, stopped = _counts(fits)
    return f"{len(fits):,} fits: {failed:,} failed, and {stopped:,} did not converge"


def _counts(fits: pd.DataFrame) -> tuple[int, int]:
    """Count the fits that failed, and the others that did not converge."""
    return fits["failed"].sum(), (~fits["converged"] & ~fits["failed"]).sum()
