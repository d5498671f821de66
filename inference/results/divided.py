"""The fit to a table of which each process brought its own rows."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd

from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.divided import AbsentRows
from latentzoo.data.responses import Responses
from latentzoo.inference.alignment import Alignment
from latentzoo.inference.results import storage
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.separation import Separation
from latentzoo.inference.running.processes import from_each


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DividedFit(Fit):
    """A `Fit` that holds sums over the rows in place of the rows.

    The sample that the processes shared gives the model its levels and scales, and nothing else.
    """

    _sample: Responses
    _totals: dict[str, Any]

    _has_rows = False

    @classmethod
    def of(cls, fit: Fit, totals: dict[str, Any]) -> "DividedFit":
        """Make it from a `fit` that has the sample for its data."""
        absent = AbsentRows(fit.responses, totals["rows"], totals["empty_rows"])
        return cls(**_fields(fit, absent), _sample=fit.responses, _totals=totals)

    def simulate(self, n: int, seed: int = 0) -> pd.DataFrame:
        return self._on_sample.simulate(n, seed)

    def save(self, path: str | PathLike[str]) -> None:
        storage.write(self._on_sample, path, self._totals)

    @property
    def design_effect(self) -> float:
        return 1.0

    @cached_property
    def _on_sample(self) -> Fit:
        fit = Fit(**_fields(self, self._sample))
        vars(fit)["_at_maximum"] = fit  # that of the sample would be no use
        return fit

    @cached_property
    def _program(self) -> SizedModel:
        return self._on_sample._program

    @cached_property
    def _alignment(self) -> Alignment:
        return self._on_sample._alignment

    @cached_property
    def _at_maximum(self) -> Self:
        return self

    @property
    def _effective_size(self) -> float:
        return self.responses.sample_size

    @cached_property
    def _separation(self) -> Separation:
        if "memberships" not in self._totals:
            return super()._separation  # which refuses, for want of rows
        return Separation.of_sums(*map(np.asarray, self._totals["memberships"]))

    def _with_draws(self, draws: Params) -> Self:
        """Return the fit under other draws, without the sums over the rows, which do not hold for
        those."""
        fit = super()._with_draws(draws)
        vars(fit)["_totals"] = {n: v for n, v in self._totals.items() if n != "memberships"}
        return fit

    def _with_class_order(self, order: np.ndarray) -> Self:
        entropy, products = self._totals["memberships"]
        sums = [entropy, np.array(products)[np.ix_(order, order)].tolist()]
        return replace(
            super()._with_class_order(order), _totals=self._totals | {"memberships": sums}
        )


def membership_sums(fit: Fit, local: Responses) -> list[Any]:
    """Return `Separation.sums` over the `local` rows of every process."""
    here = replace(fit, responses=local)
    vars(here)["_program"] = fit._program
    each = from_each(lambda: Separation.sums(here._memberships(), local._patterns.weights))
    return [np.sum(part, axis=0).tolist() for part in zip(*each, strict=True)]


def _fields(fit: Fit, responses: Responses) -> dict[str, Any]:
    return {field.name: getattr(fit, field.name) for field in fields(Fit)} | {
        "responses": responses
    }
