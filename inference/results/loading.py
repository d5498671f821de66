"""Choose the `Fit` class for a model, and load a saved fit."""

from os import PathLike

from latentzoo.data.responses import Responses
from latentzoo.inference.registry import latents_of
from latentzoo.inference.results import storage
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.hierarchical import HierarchicalFit
from latentzoo.inference.results.lls import LLSFit
from latentzoo.inference.running.threads import in_float64
from latentzoo.models.base import Model

_RESULT_TYPES: dict[str, type[Fit]] = {"rows": Fit, "nested": HierarchicalFit, "scores": LLSFit}


def result_type(model: Model, responses: Responses) -> type[Fit]:
    return _RESULT_TYPES[latents_of(model, responses)]


def load(path: str | PathLike[str], model: Model | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote. Nothing in the file is executed.

    Args:
        path: The file.
        model: The model that was fitted, if it has code of your own: a `Program`, or a function as
            a prior. Without it the estimates and draws still open, but nothing that needs the code.

    Returns:
        The `Fit`.

    Example:
        >>> fit.save("fit.nc")
        >>> lz.load("fit.nc").params
    """
    fields = storage.read(path, model)
    fit = result_type(fields["model"], fields["responses"])(**fields)
    if model is not None and not model._is_vetted and fit._has_rows:
        problem = fit._problem()
        value, error = in_float64(problem.log_likelihood)(fit._estimate)
        slack = 0.01 + 1e-6 * abs(value) + 3 * (error + fit.log_likelihood_error)
        if not abs(value + problem.offset - fit.log_likelihood) < slack:
            raise ValueError(
                f"{model!r} is not the program that was fitted: at the saved estimates its "
                f"log-likelihood is {value + problem.offset:.2f}, not {fit.log_likelihood:.2f}."
            )
    return fit
