"""Between the user's units and the standard ones in which the model computes."""

from typing import NamedTuple

import numpy as np

from latentzoo.data.nesting import Design
from latentzoo.models.coding import AnyArray
from latentzoo.models.family import Params


class Scales(NamedTuple):
    continuous: tuple[int, ...]
    centres: np.ndarray
    spreads: np.ndarray
    design: Design

    def standardised(self, codes: AnyArray) -> AnyArray:
        """(..., item), with the continuous items in standard units."""
        if not self.continuous:
            return codes
        centres, spreads = self._along(codes.shape[-1], self.continuous)
        return (codes - centres) / spreads

    def restored(self, codes: AnyArray, places: AnyArray = None) -> AnyArray:
        """The inverse; `places` are those of the continuous items, if not their own."""
        places = self.continuous if places is None else places
        centres, spreads = self._along(codes.shape[-1], places)
        return codes * spreads + centres

    def report(self, params: Params) -> Params:
        shifts, factors = self._conversions(params)
        return {name: v * factors.get(name, 1) + shifts.get(name, 0) for name, v in params.items()}

    def recover(self, params: Params) -> Params:
        shifts, factors = self._conversions(params)
        return {
            name: (v - shifts.get(name, 0)) / factors.get(name, 1) for name, v in params.items()
        }

    def _conversions(self, params: Params) -> tuple[Params, Params]:
        n_terms, spreads, design = params["intercepts"].shape[-1], self.spreads, self.design
        centres, of_terms = self._along(n_terms, range(n_terms - len(spreads), n_terms))
        return {"intercepts": centres}, {
            "intercepts": of_terms,
            "situation_effects": of_terms,
            "covariate_effects": of_terms / design.for_means.spreads[:, None],
            "state_covariate_effects": 1 / design.for_states.spreads[:, None],
            "class_covariate_effects": 1 / design.for_classes.spreads[:, None],
            "covariances": np.outer(spreads, spreads),
            "loadings": spreads[:, None],
            "noise_variances": spreads**2,
        }

    def _along(self, size: int, places: AnyArray) -> tuple[np.ndarray, np.ndarray]:
        centres, spreads = np.zeros(size), np.ones(size)
        centres[list(places)], spreads[list(places)] = self.centres, self.spreads
        return centres, spreads
