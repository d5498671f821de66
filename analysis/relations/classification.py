"""How often the likeliest class is the true one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from latentzoo.data.messages import choice
from latentzoo.inference.results.by_draw import by_draw
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.hierarchical import HierarchicalFit
from latentzoo.inference.results.lls import LLSFit


class ClassificationTables(NamedTuple):
    """The result of `classification_tables`. Each row of either table sums to 1.

    Attributes:
        mean_posterior: By assigned class, its members' mean probability of each class.
        assignment: By true class, the probability of being assigned to each.

    Example:
        >>> mean_posterior, assignment = lz.classification_tables(fit)
    """

    mean_posterior: pd.DataFrame
    assignment: pd.DataFrame


def classification_tables(
    fit: Fit, *, level: str = "class", draws: bool = False
) -> ClassificationTables:
    """Tabulate the true classes against the likeliest ones, in both directions.

    Args:
        fit: A fit of any model but `LLS`.
        level: "class", or for a hierarchical mixture also "state".
        draws: Whether to give DataArrays, with the tables under each draw of a posterior.

    Returns:
        The `ClassificationTables`. A class to which nobody is assigned has NaN for its means.

    Example:
        >>> lz.classification_tables(fit).mean_posterior
    """
    if draws:
        tables = (
            by_draw(fit, lambda one, at=at: classification_tables(one, level=level)[at], name)  # type: ignore[misc]
            for at, name in enumerate(ClassificationTables._fields)
        )
        return ClassificationTables(*tables)
    shares, weights = fit.predict_proba(), fit._units.weights
    if is_about_states(fit, level):
        assert isinstance(fit, HierarchicalFit)
        shares, weights = fit.predict_state_proba(), fit.responses._weights
    assigned = np.eye(shares.shape[1])[shares.to_numpy().argmax(1)]
    joint = pd.DataFrame(
        weights * assigned.T @ shares.to_numpy(), shares.columns.rename("assigned"), shares.columns
    )
    return ClassificationTables(
        *(table.div(table.sum(axis=1), axis=0) for table in (joint, joint.T))
    )


def is_about_states(fit: Fit, level: str) -> bool:
    """Return whether `level` is "state", or raise an error if the fit has nothing at that level."""
    if isinstance(fit, LLSFit):
        raise TypeError("LLS has scores, not classes. Use fit.trait_scores() instead.")
    if choice("level", level, ("class", "state")) == "class":
        return False
    if not isinstance(fit, HierarchicalFit):
        raise ValueError(f"level='state' is for HierarchicalMixture, and not {fit.model!r}.")
    fit._check_states()
    return True
