"""The public functions that fit one table: `fit` and `with_params`."""

from collections import Counter
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters.axes import LATENT_AXES
from latentzoo.backend.placement import PLACEMENT
from latentzoo.data import divided
from latentzoo.data.messages import listing, warn
from latentzoo.data.responses import Responses
from latentzoo.inference.estimation import (
    GIVEN,
    Request,
    announce,
    at_values,
    checked_settings,
    estimate,
)
from latentzoo.inference.registry import entry_of
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.loading import result_type
from latentzoo.inference.results.records import as_record, content, describe, from_record
from latentzoo.inference.results.separation import Separation
from latentzoo.inference.running.checkpoints import digest, remember
from latentzoo.inference.running.processes import from_each, in_each
from latentzoo.inference.running.resources import Directory, Resources
from latentzoo.inference.running.threads import setting
from latentzoo.inference.starting import given_values
from latentzoo.models.base import Model

_DIVIDED = ("ml", "map", "hmc", "nuts")  # the methods that take local_rows=True


def fit(
    model: Model,
    data: Any,
    method: str | None = None,
    *,
    seed: int = 0,
    init: Any = None,
    progress: bool = True,
    device: Any = None,
    dtype: Any = "float64",
    checkpoint: Directory | None = None,
    local_rows: bool = False,
    **options: Any,
) -> Fit:
    """Fit a model to a table of answers.

    Args:
        model: For example `lz.LCA(3)` or `lz.MLTA(n_classes=2, n_traits=1)`.
        data: A pandas or polars DataFrame, a 2-D array, or `Responses`; for
            `HierarchicalMixture` also an array of cases by situations by attributes.
        method: One of the following, each with the options named.

            - "moments" (LLS's default), its plane from the frequencies of pairs: no options.
            - "ml" (the others' default), exact maximum likelihood: `starts`, `max_iter`,
              `tolerance`.
            - "map", the mode of the posterior density of the parameters: the same.
            - "vem", variational EM on Tipping's bound: `starts`, `max_iter`, `tolerance`.
            - "svi", NumPyro's SVI on that bound or the likelihood: the same, `batch_size`, and
              `draws` to ask for a Gaussian guide over the parameters.
            - "hmc", the posterior, by chains in lockstep: `chains`, `warmup`, `draws`,
              `target_accept`, `refine`, `starts`. By default there are 4 chains of 1,000 draws on a
              CPU, and 16 of 250 on a GPU.
            - "nuts", the posterior, more slowly but also where it has a funnel: the same, and
              `max_tree_depth`.
            - "gibbs", the posterior of LCA or MFAMD by data augmentation: `chains`, `warmup`,
              `draws`, `thin`, `starts`.
        seed: The same seed gives the same result.
        init: An earlier fit, or a mapping from some or all of the parameters to starting values
            in the shapes of `fit.params`. It replaces the start search, unless `starts` is given.
        progress: Whether to show progress bars in a terminal or a notebook.
        device: "cpu", "gpu", "gpu:1" or a JAX device; by default JAX's own choice. With "all" or
            a list, the rows are divided among the devices.
        dtype: "float64", or "float32" for the work on each row. Sums over rows, the estimates and
            the reported log-likelihood are float64 either way.
        checkpoint: A folder in which the work is kept as it goes. The same call then resumes it.
        local_rows: Whether each process of `jax.distributed` passes only its own rows as `data`.
            All get the same fit, by "ml", "map", "hmc" or "nuts". It holds no training rows.
        **options: Those of the method.

    Returns:
        A `Fit`: for `HierarchicalMixture` a `HierarchicalFit`, and for `LLS` an `LLSFit`.

    Example:
        >>> fit = lz.fit(lz.LCA(3), votes)
        >>> post = lz.fit(lz.LCA(3), votes, method="hmc")
    """
    settings = checked_settings(model, method, seed, options, init)
    if not isinstance(local_rows, bool | np.bool_):
        raise ValueError(f"local_rows must be True or False, not {local_rows!r}.")
    device = "all" if local_rows and device is None else device
    resources = Resources.of(progress, device, dtype, checkpoint=checkpoint)
    if local_rows:
        with setting(PLACEMENT, resources.placement):
            data, local, absent = _exchange(model, data, settings)
            if checkpoint is not None:  # it must identify all the rows, not only the shared subset
                settings["rows"] = digest(from_each(lambda: digest(content(local))))[:12]
    request = Request.of(model, data, method, seed, options, init)

    def work() -> Fit:
        given = request._replace(own=local) if local_rows else request
        record = remember(lambda: as_record(estimate(given, progress), model))
        found = from_record(record, model, request.responses)
        assert isinstance(found, Fit)
        if not local_rows:
            return found
        return replace(found, responses=absent, _summed_separation=_summed_separation(found, local))

    result = resources.run(work, lambda: describe("fit", [model], [request.responses], **settings))
    announce(result)
    return result


def with_params(model: Model, params: Any, data: Any) -> Fit:
    """Make a fit at values of your own: to score rows, to simulate from, or to match classes to.

    Args:
        model: Any model.
        params: A value for every parameter, in the shapes of `fit.params`: a mapping, such a
            Dataset, or a fit. Labelled values are matched by their labels, and those that follow
            from others are worked out anew. The classes keep their order, and any names.
        data: A table, as for `fit`. It gives the items, their levels and any covariates, and is the
            default for predictions. A family's `weights` hold, and its traits have a mean of 0, at
            the means of these covariates.

    Returns:
        A `Fit` whose `method` is "given". It has no standard errors, since nothing was estimated.

    Example:
        >>> truth = lz.with_params(fit.model, {**fit.params, "weights": [0.8, 0.2]}, votes)
        >>> truth.simulate(500)
    """
    request = Request.of(model, data, None, 0, {})._replace(method=GIVEN)
    values = given_values({} if params is None else params, "params") or {}
    found = result_type(model, request.responses)(**at_values(request, values))
    announce(found)
    if isinstance(params, Fit) and not _have_same_centres(params, found):
        warn(
            "The fit's parameters, such as its weights, hold at the means of its own covariates. "
            "Here they hold at this table's means, which makes another model. To score these rows "
            "by the fit, pass them to its predict_proba or trait_scores."
        )
    indexes = [pair for v in values.values() for pair in getattr(v, "indexes", {}).items()]
    names = {
        axis: list(index)
        for axis, index in indexes
        if axis in LATENT_AXES and index.inferred_type == "string"
        if not index.isin(found._coordinates[axis]).any()
    }
    return found.relabel(names=names) if names else found


def _have_same_centres(*fits: Fit) -> bool:
    """Return whether two fits centre their covariates at the same values."""

    def centres(layout: Layout) -> np.ndarray:
        design = layout.design
        parts = [design.for_classes, design.for_states, design.for_means] if design else []
        codings = [*parts, *layout.codings.values()] if layout.is_standardised else []
        return np.concatenate([[], *(coding.centres for coding in codings if coding)])

    one, other = (centres(fit._program.layout) for fit in fits)
    return one.shape != other.shape or np.allclose(one, other, atol=0)


def _exchange(
    model: Model, data: Any, settings: dict[str, Any]
) -> tuple[Responses, Responses, divided.AbsentRows]:
    """Exchange data between processes for `local_rows`. Return the subset of rows that all share,
    this process's rows in the same encoding, and the fit's placeholder for the whole table."""
    placement, n_processes = PLACEMENT.get(), jax.process_count()
    if entry_of(model).latents != "rows" or settings["method"] not in _DIVIDED:
        raise ValueError(
            "local_rows=True is for models of independent rows with classes or normal traits, by "
            f"{listing(_DIVIDED)}; not for {type(model).__name__} by {settings['method']!r}."
        )
    counts = Counter(device.process_index for device in placement.devices)
    if n_processes > 1 and (len(counts) < n_processes or len(set(counts.values())) > 1):
        raise ValueError("local_rows=True needs equally many devices from every process.")
    local = in_each(lambda: divided.own_responses(data))
    rng = np.random.default_rng([settings["seed"], jax.process_index()])
    summaries = from_each(lambda: divided.summarise(local, divided.SAMPLE_SIZE // n_processes, rng))
    sample = divided.joined(summaries)
    for note in sample._notes:
        warn(note)
    n_rows, n_empty = sum(one.n_rows for one in summaries), sum(one.n_empty for one in summaries)
    absent = divided.AbsentRows(sample, n_rows, n_empty)
    return sample, divided.with_items(local, sample.items), absent


def _summed_separation(fit: Fit, local: Responses) -> Separation:
    """Return the separation of the classes, summed over the `local` rows of every process."""
    here = replace(fit, responses=local)
    vars(here)["_program"] = fit._program
    each = from_each(lambda: Separation.of(here._memberships(), local._patterns.weights))
    return Separation._make(map(sum, zip(*each, strict=True)))
