"""Which skills each person has, under a model of diagnostic classes."""

from typing import Any

import pandas as pd

from latentzoo.inference.results.by_draw import by_draw
from latentzoo.inference.results.fit import Fit
from latentzoo.models.diagnostic import DiagnosticClasses


def skill_probabilities(fit: Fit, data: Any = None, *, draws: bool = False) -> Any:
    """Each row's probability of having each skill, given its answers.

    Args:
        fit: A fit of `DiagnosticClasses`.
        data: A table with the fitted items; by default the training data.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        A DataFrame of rows by skills.

    Example:
        >>> needs = pd.DataFrame({"a": [1, 0] * 8, "b": [0, 1] * 8}, votes.columns)
        >>> lz.skill_probabilities(lz.fit(lz.DiagnosticClasses(needs), votes))
    """
    if not isinstance(fit.model, DiagnosticClasses):
        raise TypeError(f"Skills belong to lz.DiagnosticClasses, and {fit.model!r} has none.")
    if draws:
        return by_draw(fit, lambda one: skill_probabilities(one, data), "skill_probability")
    classes, profiles = fit.predict_proba(data), fit.model._skills(fit._program.layout).profiles
    return pd.DataFrame(classes.to_numpy() @ profiles, classes.index, fit._coordinates["skill"])
