"""Whether the items behave alike in all groups, or in all waves."""

from collections.abc import Hashable, Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from latentzoo.analysis.uncertainty.standard_errors import holm
from latentzoo.backend.parameters.constraints import Axis, ByGroup, ByTime, Constraint
from latentzoo.data.frames import as_names
from latentzoo.data.messages import choice, listing, warn
from latentzoo.inference.batch import fit_all
from latentzoo.inference.estimation import Request
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.records import describe_fits
from latentzoo.inference.running.resources import Directory, Resources

ALL = "(all items)"


def invariance_test(
    fit: Fit,
    items: Hashable | Iterable[Hashable] | None = None,
    *,
    parameters: str | Iterable[str] | None = None,
    over: str | None = None,
    progress: bool = True,
    device: Any = None,
    dtype: Any = "float64",
    executor: Executor | None = None,
    checkpoint: Directory | None = None,
) -> pd.DataFrame:
    """Test measurement invariance by likelihood ratios: for all items at once, and item by item.

    Each test frees the parameters between the groups, and refits from the `fit`. An item's test
    takes the other items to be invariant, so free the worst item and test again. Under a survey's
    design the statistics are divided by `fit.design_effect`.

    Args:
        fit: A fit by "ml" to data with `group=`, or of `LatentTransition`.
        items: Those to test one by one; by default all. An empty list leaves the overall test.
        parameters: Those to free; by default all that belong to items. For the traits' metric
            alone, name "slopes".
        over: "group" or "time". The default is "group" if the data have groups.
        progress, device, dtype, executor, checkpoint: As in `fit_many`.

    Returns:
        A DataFrame with the overall test first: the freer model's `log_likelihood`, the
        `statistic`, its `df` and `p_value`; `p_holm`, adjusted for testing many items; and
        `delta_bic`, which is negative if BIC prefers the freer model.

    Example:
        >>> groups = lz.Responses(votes.iloc[:, :5].assign(party=party), group="party")
        >>> lz.invariance_test(lz.fit(lz.LTA(1), groups), items=[])
    """
    resources = Resources.of(progress, device, dtype, executor, checkpoint)
    layout = fit._program.layout
    if fit.method != "ml":
        raise ValueError("The test compares maximised likelihoods: fit with method='ml'.")
    over = choice("over", over or ("group" if layout.n_groups else "time"), ("group", "time"))
    if not (layout.n_groups if over == "group" else fit._program.has_chain):
        raise ValueError(
            "The test compares the groups of lz.Responses(frame, group=...), or with over='time' "
            "the waves of a LatentTransition."
        )
    kind, owned = ByGroup if over == "group" else ByTime, _items_by_parameter(fit, parameters)
    tests: dict[Any, list[Constraint]] = {ALL: [*map(kind, owned)]}
    for name in fit.responses._item_index[fit.responses._chosen(items)]:
        freed = [kind(parameter, item=name) for parameter in owned if name in owned[parameter]]
        tests |= {name: freed} if freed else {}
    start = dict(fit.params)
    requests = [
        Request.like(fit, fit.responses)._replace(model=fit.model.constrain(*freed), start=start)
        for freed in tests.values()
    ]
    for request in requests:
        request.options.pop("starts", None)
    # Only the overall test uses more starts: with all the items free, other optima may be better.
    requests[0].options["starts"] = min(len(fit._starts), 16 * fit._program.n_states - 15)
    refits = resources.run(
        partial(fit_all, requests, resources, "Freer models"),
        lambda: describe_fits("invariance_test", [fit], tests=repr(tests)),
    )
    for name, refit in zip(tests, refits, strict=True):
        if not isinstance(refit, Fit):
            warn(f"The test of {name!r} failed: {refit}")
        elif not refit.converged:
            warn(f"The fit for {name!r} did not converge, so its statistic may be too small.")
        elif unidentified := [text for text in refit.warnings if "not identified" in text]:
            warn(f"The test of {name!r} may have too many degrees of freedom. {unidentified[0]}")
    figures = ("log_likelihood", "n_parameters")
    table = pd.DataFrame(
        [[getattr(refit, name, np.nan) for name in figures] for refit in refits],
        pd.Index(list(tests), name="item", tupleize_cols=False),
        figures,
    )
    df = table.pop("n_parameters") - fit.n_parameters
    gain = 2 * (table["log_likelihood"] - fit.log_likelihood).clip(lower=0)
    table = table.assign(statistic=gain / fit.design_effect, df=df.astype("Int64"))
    table["p_value"] = chdtrc(df.where(df > 0), table["statistic"])
    table["p_holm"] = holm(table["p_value"].iloc[1:].dropna())
    return table.assign(delta_bic=df * fit.design_effect * np.log(fit._effective_size) - gain)


def _items_by_parameter(fit: Fit, parameters: Any) -> dict[str, set[Hashable]]:
    """Return the parameters to free, each with the items for which it has an estimated element."""
    base = fit._program.base
    names, found = [item.name for item in fit.responses.items], {}
    for name in base.ranges:
        axes = [Axis.of(dim, base.labels[dim], names) for dim in base.dims[name]]
        if base.is_constant(name) or not (at := [k for k, axis in enumerate(axes) if axis.items]):
            continue
        shape, free = base.outline.parameters[name].shape, np.isnan(base.settled(name))
        free = np.moveaxis(base.expanded({name: free * 1.0})[name], at[0], 0)
        items = {
            item for item, cells in zip(axes[at[0]].items or (), free, strict=True) if cells.any()
        }
        if items:  # a value that all the items share cannot be freed for one of them
            found[name] = items if shape[at[0]] > 1 or len(items) == 1 else set()
    wanted: Any = tuple(found) if parameters is None else as_names(parameters)
    if not wanted or not found.keys() >= set(wanted):
        raise ValueError(
            f"parameters= must be among {listing(found) or 'none'}, not {parameters!r}."
        )
    return {name: found[name] for name in wanted}
