"""Items' intercepts that follow from fewer parameters.

Each item has an easiness. In the rating scale model of Andrich (1978), the intercept of a level is
that easiness less a threshold, and the thresholds sum to 0. In the linear logistic test model of
Fischer (1973), the easiness is itself linear in the items' covariates.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.linalg import helmert

from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.ranges import ZeroSums
from latentzoo.backend.reading.sites import computed
from latentzoo.data.covariates import Covariates
from latentzoo.data.items import Item
from latentzoo.data.messages import listing
from latentzoo.models.sites import each

_SAME_LEVELS = "Declare the levels with lz.Responses(frame, ordinal=dict.fromkeys(items, levels))."


@dataclass(frozen=True)
class LinearIntercepts:
    """The intercepts of a layout that has rating scale items, or covariates of the items."""

    layout: Layout

    @property
    def dims(self) -> Dims:
        """Return the parameters behind the intercepts. Free intercepts have none."""
        dims: Dims = {"easiness": ("class", "item")} if self._n_thresholds else {}
        if self.layout.item_table:
            dims = {"mean_easiness": ("class",)}
            dims["item_covariate_effects"] = ("class", "item_covariate")
        return dims | ({"thresholds": ("class", "threshold")} if self._n_thresholds else {})

    @property
    def labels(self) -> dict[str, Any]:
        levels = self.layout.items[self._rated[0]].levels if self._n_thresholds else ()
        return {"threshold": [f"{below}|{above}" for below, above in pairwise(levels)]}

    @property
    def n_free(self) -> int:
        """Return the number of free parameters behind one class's intercepts."""
        if not self.dims:
            return self.layout.n_logits
        of_items = 1 + self._design.shape[1] if self.layout.item_table else len(self.layout.varying)
        return of_items + max(self._n_thresholds - 1, 0)

    def sample(self, scale: float, n_classes: int) -> AnyArray:
        """Sample the parameters, from normal priors of this `scale`, and return the intercepts."""
        prior, params = dist.Normal(0, scale), {}
        shapes: dict[str, tuple[int, ...]] = {"easiness": (len(self.layout.varying),)}
        if self.layout.item_table:
            shapes = {"mean_easiness": (), "item_covariate_effects": self._design.shape[1:]}
        for name, shape in shapes.items():
            params[name] = numpyro.sample(name, each(prior, n_classes, *shape))
        if self._n_thresholds:
            basis, site = helmert(self._n_thresholds), "threshold_contrasts"
            params["thresholds"] = computed(
                "thresholds",
                numpyro.sample(site, each(prior, n_classes, len(basis))) @ basis,
                lambda params: {site: params["thresholds"] @ basis.T},
                lambda: ZeroSums((-1,), prior=prior, sources=(site,)),
            )
        return self.intercepts(params)

    def intercepts(self, params: Params) -> AnyArray:
        """Return the (..., class, level) intercepts of every level but each item's first."""
        layout, easiness = self.layout, params.get("easiness")
        if easiness is None:
            effects = params["item_covariate_effects"] @ self._design.T
            easiness = params["mean_easiness"][..., None] + effects
        items, levels = layout.item_of[layout.others], layout.level_of[layout.others]
        found = easiness[..., layout.varying.searchsorted(items)]
        if not self._n_thresholds:
            return found
        return found - params["thresholds"][..., levels - 1] * np.isin(items, self._rated)

    def check(self, columns: list) -> None:
        """Refuse items that these models do not suit, and collinear `columns` of covariates."""
        layout, rated = self.layout, [self.layout.items[place] for place in self._rated]
        others = set(layout.item_models) - {"2pl", "3pl", "rating_scale"}
        if self.dims and others:
            raise ValueError(
                "With item_covariates or a rating scale, every item must be binary or on that "
                f"scale, but some are {listing(sorted(others))}. Pass item_model='rating_scale', "
                "or leave those items out."
            )
        if unlike := [item for item in rated if item.levels != rated[0].levels]:
            raise ValueError(
                f"A rating scale has one set of levels, but {rated[0].name!r} has "
                f"{listing(rated[0].levels)} and {unlike[0].name!r} has "
                f"{listing(unlike[0].levels)}. {_SAME_LEVELS}"
            )
        if not layout.item_table:
            return
        if constant := [item.name for item in layout.items if len(item.levels) == 1]:
            raise ValueError(
                f"Everybody answered {listing(constant)} alike, which bears on the effects of "
                f"item_covariates. {_SAME_LEVELS}"
            )
        variables, design = tuple(Item(name, "continuous") for name in columns), self._design
        coding = Covariates(variables, design.mean(0), design.std(0))
        coding.check_rank(design - coding.centres, None)

    def warnings(self, setting: Any) -> list[str]:
        """Warn of items that the `item_model` setting puts on the rating scale, but that are not on
        it because only one or two of its levels were seen."""
        items = self.layout.items
        scale = set(items[self._rated[0]].levels if self._n_thresholds else ())
        meant = [it for it in items if isinstance(setting, str) or it.name in (setting or ())]
        if not (few := [it.name for it in meant if len(it.levels) < 3 and scale >= {*it.levels}]):
            return []
        return [
            f"Only one or two of the rating scale's levels occur in {listing(few)}, so these items "
            f"are left off the scale, and their easiness is not comparable. {_SAME_LEVELS}"
        ]

    @property
    def _rated(self) -> np.ndarray:
        """Return the items that are on the rating scale."""
        kinds = np.array(self.layout.item_models, str)
        return self.layout.varying[np.flatnonzero(kinds == "rating_scale")]

    @property
    def _n_thresholds(self) -> int:
        return self.layout.sizes[self._rated[0]] - 1 if len(self._rated) else 0

    @property
    def _design(self) -> np.ndarray:
        """Return the (item, covariate) table, standardised over all of the user's lines."""
        return np.array(self.layout.item_table)
