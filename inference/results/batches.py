"""Stack the parameters of many fits, and tabulate their diagnostics."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.data.messages import listing
from latentzoo.inference.results import display, labels
from latentzoo.inference.results.by_draw import SAMPLE
from latentzoo.inference.results.fit import Fit

_FIGURES = ["r_hat", "ess_bulk", "ess_tail", "divergences"]


def stack_fits(fits: Any, like: Fit | None = None) -> xr.Dataset:
    """Stack the parameters of many fits, with their classes and traits matched to each other.

    Args:
        fits: A list or a dict of fits of one model, as from `fit_many`.
        like: The fit whose order of classes, axes of traits and names all are to have. By default
            it is the first.

    Returns:
        A Dataset like `fit.params`, whose variables lead with the axis `table` and, for posteriors,
        with `chain` and `draw`. A table that was not fitted has NaN, and so has a level of an item
        that a table lacks. A `Program` needs the same levels in every table.

    Example:
        >>> fits = lz.fit_many(lz.LCA(2), [votes[::2], votes[1::2]])
        >>> lz.stack_fits(fits)["weights"].std("table")
    """
    tables, listed = _listed(fits)
    if not (fitted := {at: fit for at, fit in enumerate(listed) if fit is not None}):
        raise ValueError("There is no fit to stack.")
    if len({fit._draws is None for fit in fitted.values()}) > 1:
        raise ValueError("Some of these fits have draws and some do not. Stack them apart.")
    like, parts = next(iter(fitted.values())) if like is None else like, []
    for at, fit in fitted.items():
        try:
            fit = fit if fit is like else fit.relabel(like=like)
        except ValueError as error:
            raise ValueError(f"Table {listing(tables[[at]])}: {error}") from error
        program, draws = fit._program, fit._draws
        parts.append(
            labels.as_dataset(program, program.report(draws), SAMPLE) if draws else fit.params
        )
    # If xarray joined labels that only some tables have, it would sort all the labels.
    axes = {
        dim: index.append([part.indexes[dim] for part in parts if dim in part.dims]).unique()
        for dim, index in parts[0].indexes.items()
    }
    stacked = xr.concat([part.reindex(axes, copy=False) for part in parts], "table", join="outer")
    stacked = stacked.assign_coords(table=list(fitted)).reindex(
        table=range(len(tables)), copy=False
    )
    return stacked.assign_coords(table=tables)


def diagnostics(fits: Any) -> pd.DataFrame:
    """Show which of many fits can be trusted.

    Args:
        fits: A list or a dict of fits, as from `fit_many`.

    Returns:
        A DataFrame with a line for each table: whether it `converged`; the largest `r_hat`, and the
        smallest `ess_bulk` and `ess_tail`, of any parameter; the number of `divergences`; and the
        text of its `warnings`. The figures are NaN where the method has none.

    Example:
        >>> lz.diagnostics(lz.fit_many(lz.LCA(2), [votes[::2], votes[1::2]]))["converged"]
    """

    def line(fit: Fit | None) -> dict[str, Any]:
        if fit is None:
            return {"converged": False, "warnings": "Not fitted."}
        found = {"converged": fit.converged, "warnings": " ".join(fit.warnings)}
        if (mixing := display.mixing_of(fit)) is not None:
            found |= {"r_hat": mixing["r_hat"].max(), **mixing[["ess_bulk", "ess_tail"]].min()}
        return found | {"divergences": np.sum(fit._sample_stats.get("diverging", np.nan))}

    tables, listed = _listed(fits)
    table = pd.DataFrame([*map(line, listed)], tables, ["converged", *_FIGURES, "warnings"])
    return table.astype({"converged": bool} | dict.fromkeys(_FIGURES, float))


def _listed(fits: Any) -> tuple[pd.Index, list[Fit | None]]:
    """Return the tables' names, and their fits."""
    if isinstance(fits, str) or not isinstance(fits, Iterable):
        raise TypeError(f"Expected a list or a dict of fits, but got {type(fits).__name__}.")
    named = dict(fits if isinstance(fits, Mapping) else enumerate(fits))
    for name, fit in named.items():
        if not isinstance(fit, Fit | None):
            raise TypeError(f"Expected fits, but {name!r} is a {type(fit).__name__}.")
    return pd.Index(list(named), name="table", tupleize_cols=False), list(named.values())
