"""Refit a model whose likelihood is below a smaller model's, from the smaller one's estimate."""

from dataclasses import replace

import numpy as np
import xarray as xr

from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.inference.batch import fit_all
from latentzoo.inference.estimation import Request
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.resources import Resources

_COPIED = ("class", "state", "type")  # dimensions that grow by copying; others are padded with 0
_SHARES = ("weights", "state_probs", "transitions")
_STARTS = 8  # besides the smaller model's estimate; most are variations on it


def with_nested_starts(
    results: list[Fit | Exception], resources: Resources
) -> list[Fit | Exception]:
    """Return the `results` of a search, after refitting each model by "ml" whose likelihood is
    below that of a model nested in it.

    A refit is kept only if it is higher, so no harm is done where the models are not nested.
    """
    fits = {
        at: fit for at, fit in enumerate(results) if isinstance(fit, Fit) and fit.method == "ml"
    }
    for at in sorted(fits, key=lambda at: fits[at].n_parameters):
        for smaller in sorted(fits.values(), key=lambda fit: -fit.log_likelihood):
            fit = fits[at]
            if smaller.log_likelihood > fit.log_likelihood + 0.01 and _may_contain(fit, smaller):
                request = Request.like(fit, fit.responses, starts=_STARTS)
                start = _enlarged(smaller.params, fit._program)
                (refit,) = fit_all([request._replace(start=start)], resources, "Refit")
                if isinstance(refit, Fit) and refit.log_likelihood > fit.log_likelihood:
                    fits[at] = replace(refit, _options=fit._options)
    return [fits.get(at, result) for at, result in enumerate(results)]


def _may_contain(larger: Fit, smaller: Fit) -> bool:
    sizes = larger.params.sizes
    return (
        (
            isinstance(larger.model, type(smaller.model))
            or isinstance(smaller.model, type(larger.model))
        )
        and larger.n_parameters > smaller.n_parameters
        and all(size <= sizes.get(dim, 0) for dim, size in smaller.params.sizes.items())
    )


def _enlarged(params: xr.Dataset, program: SizedModel) -> dict[str, xr.DataArray]:
    """Extend a smaller model's `params` to the larger `program`, with the same likelihood."""
    found = {}
    for name, dims in program.dims.items():
        values = params.get(name, xr.DataArray(0.0))
        for dim in values.dims:
            size, wanted = values.sizes[dim], len(program.labels[str(dim)])
            if size == wanted:
                continue
            values = values.drop_vars([dim])
            if str(dim).removesuffix("2") not in _COPIED:
                values = values.pad({dim: (0, wanted - size)}, constant_values=0.0)
                continue
            copies = np.arange(wanted) % size
            values = values.isel({dim: copies})
            if name in _SHARES and dim == dims[-1]:
                values = values / xr.DataArray(np.bincount(copies)[copies], dims=[dim])
        if dims[-2:] == ("trait", "trait2") and values.ndim:  # a further trait has a variance of 1
            added = np.arange(program.n_traits) >= params.sizes["trait"]
            values = values + np.diag(added)
        found[name] = values
    return found
