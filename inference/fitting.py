"""`fit`: the one way in."""

from typing import Any

from latentzoo.inference.estimation import Request, announce, checked_settings, estimate
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.records import as_record, describe, from_record
from latentzoo.inference.running.checkpoints import remember
from latentzoo.inference.running.resources import Directory, Resources
from latentzoo.models.base import Model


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
            - "nuts", the posterior: `chains`, `warmup`, `draws`, `target_accept`,
              `max_tree_depth`, `refine`, `starts`.
            - "gibbs", the posterior of MFAMD by data augmentation: `chains`, `warmup`, `draws`,
              `thin`, `starts`.
        seed: The same seed gives the same result.
        init: An earlier fit, or a mapping from some or all of the parameters to starting values
            in the shapes of `fit.params`. It replaces the start search, unless `starts` is given.
        progress: Whether to show progress bars in a terminal or a notebook.
        device: "cpu", "gpu", "gpu:1" or a JAX device; by default JAX's own choice. With "all" or
            a list, the rows are divided among the devices.
        dtype: "float64", or "float32" for the work on each row. Sums over rows, the estimates and
            the reported log-likelihood are float64 either way.
        checkpoint: A folder in which the work is kept as it goes. The same call then resumes it.
        **options: Those of the method.

    Returns:
        A `Fit`: for `HierarchicalMixture` a `HierarchicalFit`, and for `LLS` an `LLSFit`.

    Example:
        >>> fit = lz.fit(lz.LCA(3), votes)
        >>> post = lz.fit(lz.LCA(3), votes, method="nuts", draws=500)
    """
    settings = checked_settings(model, method, seed, options, init)
    resources = Resources.of(progress, device, dtype, checkpoint=checkpoint)
    request = Request.of(model, data, method, seed, options, init)

    def work() -> Any:
        return remember(lambda: as_record(estimate(request, progress), model))

    record = resources.run(work, lambda: describe("fit", [model], [request.responses], **settings))
    result = from_record(record, model, request.responses)
    assert isinstance(result, Fit)
    announce(result)
    return result
