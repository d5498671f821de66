"""Tuning for LCA, which optimises square roots of probabilities and rates, and logs of SDs."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy import special

from latentzoo.backend.coding import TINY, AnyArray, Params
from latentzoo.backend.parameters.axes import Shapes
from latentzoo.inference.tuning.base import LEAST_DEVIATION, is_certain, squared_distances
from latentzoo.inference.tuning.rows import RowTuning
from latentzoo.inference.tuning.starts import BAND_MIDDLES, banded
from latentzoo.inference.tuning.transforms import level_probs, simplex, unit_triangles
from latentzoo.models.lca import CategoricalItems


@dataclass(frozen=True)
class LCATuning(RowTuning):
    @cached_property
    def _items(self) -> CategoricalItems:
        return self.program.model._items(self.program.layout)

    @property
    def shapes(self) -> Shapes:
        site = self.program.outline.parameters.get("correlations")
        return super().shapes | ({"correlations": site.free_shape} if site else {})

    def coordinates(self, params: Params, floor: float) -> Params:
        parts = super().coordinates(params, floor)
        for name in params.keys() & {"probs", "rates"}:
            parts[name] = np.sqrt(np.maximum(params[name], floor))
        if "variances" in params:
            excess = np.maximum(params["variances"] - LEAST_DEVIATION**2, 1e-20)
            parts["variances"] = np.log(excess) / 2
        if "correlations" in params:  # their Cholesky factor's rows, scaled to a unit diagonal
            factors = np.linalg.cholesky(params["correlations"])
            ratios = factors / np.linalg.diagonal(factors)[..., None]
            parts["correlations"] = ratios[:, *np.tril_indices(factors.shape[-1], -1)]
        return parts

    def _factors(self, ratios: AnyArray) -> AnyArray:
        """Return the Cholesky factors of the correlations, from the optimiser's parameters."""
        rows = unit_triangles(ratios, len(self.program.layout.continuous))
        return rows / (rows**2).sum(-1, keepdims=True) ** 0.5

    def parameters(self, parts: Params) -> Params:
        params, items = super().parameters(parts), self._items
        if "probs" in parts:
            nominal = level_probs(items.coding, parts["probs"])
            params["probs"] = items.probs(nominal, parts.get("level_logits"), parts.get("shifts"))
        if "variances" in parts:
            xp = parts["variances"].__array_namespace__()
            params["variances"] = LEAST_DEVIATION**2 + xp.exp(2 * parts["variances"])
        if "correlations" in parts:
            factors = self._factors(parts["correlations"])
            params["correlations"] = factors @ factors.mT
        return params | ({"rates": parts["rates"] ** 2 + TINY} if "rates" in parts else {})

    def rough_information(self, parts: Params) -> Params:
        weights, items = simplex(parts["weights"])[:, None], self._items
        sizes = np.array(items.coding.subset(items.ordered).sizes, int)
        found = {"level_logits": 1 / np.repeat(sizes, sizes), "shifts": weights * sizes**2 / 20}
        if "probs" in parts:
            found["probs"] = 4 * weights / items.coding.item_totals(parts["probs"] ** 2 + TINY)
        if "variances" in parts:
            found["means"] = weights / self.parameters(parts)["variances"]
            found["variances"] = 2 * weights if len(parts["variances"]) == len(weights) else 2.0
        if "correlations" in parts:  # allow for each item's precision given the other items
            factors = self._factors(parts["correlations"])
            identities = jnp.broadcast_to(np.eye(factors.shape[-1]), factors.shape)
            inflation = (solve_triangular(factors, identities, lower=True) ** 2).sum(-2)
            found["means"] *= inflation
            found["correlations"] = found["variances"] / (2 + 2 * parts["correlations"] ** 2)
            found["variances"] *= (1 + inflation) / 2
        found |= {"associations": 0.04 * weights, "direct_effects": 0.2}
        return super().rough_information(parts) | found | {"rates": 4 * weights}

    def at_limit(self, params: Params) -> Params:
        tests = {"probs": is_certain, "rates": lambda rates: rates < 1e-6}
        return {name: test(params[name]) for name, test in tests.items() if name in params}

    def is_spurious(self, params: Params, n_units: float) -> bool:
        least = np.linalg.eigvalsh(params["correlations"])[:, :1] if "correlations" in params else 1
        return bool(np.any(least * params.get("variances", 1) < 2 * LEAST_DEVIATION**2))

    def distances(self, params: Params, reference: Params, axis: str) -> np.ndarray:
        def profiles(these: Params) -> np.ndarray:
            parts = [np.sqrt(these[name]) for name in ("probs", "rates") if name in these]
            if "means" in these:
                parts.append(these["means"] / (2 * np.sqrt(reference["variances"].mean(0))))
                parts.append(np.broadcast_to(np.log(these["variances"]) / 4, these["means"].shape))
            return np.concatenate(parts, axis=-1)

        return squared_distances(profiles(params), profiles(reference))

    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        layout, items = self.program.layout, self._items
        table, scales = banded(layout).by_item(shares, 0), layout.count_scales
        centres = table[..., : len(BAND_MIDDLES)] @ BAND_MIDDLES[: table.shape[-1]]
        categorical, levels = table[:, ~layout.is_measured], np.arange(table.shape[-1])
        chosen, coding = categorical[:, list(items.ordered)], items.coding.subset(items.ordered)
        means = chosen @ levels
        spreads = (chosen @ levels**2).mean(0) - means.mean(0) ** 2
        params = {
            "means": centres[:, layout.continuous],
            "variances": 0.7,
            "correlations": np.eye(len(layout.continuous)),
            "rates": np.maximum(np.expm1(scales[0] + scales[1] * centres[:, layout.counts]), 0.1),
        }
        if items.ordered:
            params["level_logits"] = np.log(chosen.mean(0)[coding.item_of, coding.level_of])
            params["shifts"] = (means - means.mean(0)) / (spreads + 0.1)
        if items.coding.sizes:
            nominal = categorical[:, items.coding.item_of, items.coding.level_of]
            params["probs"] = items.probs(nominal, params.get("level_logits"), params.get("shifts"))
        return params

    def narrow_class(
        self, rng: np.random.Generator, solution: Params, tied: np.ndarray
    ) -> Params | None:
        """Start a class with a small variance in one item, at a value that has more rows than
        `solution` expects, such as the floor of a scale. A start with a large variance seldom finds
        such a class without collapsing on the tied values."""
        if len(variances := solution["variances"]) < 2:
            return None
        width, spots = np.exp(rng.uniform(-4.5, -3)), rng.choice(tied, 64)[:, None]
        near = np.nan_to_num(np.exp(-((spots - tied) ** 2) / (2 * width)))
        seen, blurred = near.sum(1) / np.maximum((tied == tied).sum(0), 1), variances + width
        expected = np.exp(-((spots - solution["means"]) ** 2) / (2 * blurred))
        expected = solution["weights"] @ (expected * np.sqrt(width / blurred)) + 0.002
        excess = np.nan_to_num(np.maximum(seen - expected, 0) ** 2 / (expected * seen))
        excess += 1e-9 * seen
        if not excess.any():
            return None
        cell = rng.choice(excess.size, p=excess.ravel() / excess.sum())
        row, item = divmod(cell, excess.shape[1])
        narrow = np.broadcast_to(np.arange(excess.shape[1]) == item, variances.shape)
        means = np.where(narrow, 1, 0.3) * np.nan_to_num(spots[row])
        return solution | {"means": means, "variances": np.where(narrow, width, 0.7)}

    def shares(self, params: Params) -> np.ndarray:
        layout, bands, coding = self.program.layout, banded(self.program.layout), self._items.coding
        table = np.zeros((self.program.n_classes, len(bands.sizes), max(bands.sizes)))
        if "probs" in params:
            items = np.flatnonzero(~layout.is_measured)[coding.item_of]
            table[:, items, coding.level_of] = params["probs"]
        none, (centres, spreads) = table[:, :0, 0], layout.count_scales
        standard = [
            params.get("means", none),
            (np.log1p(params.get("rates", none)) - centres) / spreads,
        ]
        if layout.measured.size:
            odds = special.softmax(-((np.hstack(standard)[..., None] - BAND_MIDDLES) ** 2), axis=-1)
            table[:, np.append(layout.continuous, layout.counts), : len(BAND_MIDDLES)] = odds
        return table[:, bands.item_of, bands.level_of]
