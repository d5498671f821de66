"""The class of result that each model has, and opening a saved one."""

from os import PathLike

from latentzoo.inference import storage
from latentzoo.inference.hierarchical.result import HierarchicalFit
from latentzoo.inference.lls.result import LLSFit
from latentzoo.inference.result import Fit
from latentzoo.models.base import Model
from latentzoo.models.hierarchical.model import HierarchicalMixture
from latentzoo.models.lls.model import LLS

_RESULT_TYPES: dict[type[Model], type[Fit]] = {HierarchicalMixture: HierarchicalFit, LLS: LLSFit}


def result_type(model: Model) -> type[Fit]:
    return _RESULT_TYPES.get(type(model), Fit)


def load(path: str | PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote. Nothing in the file is executed."""
    fields = storage.read(path)
    return result_type(fields["model"])(**fields)
