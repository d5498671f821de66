"""Latent classes of items that are not all nominal: ordered, continuous, or counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy import special

from latentzoo.data.items import Item
from latentzoo.data.responses import Responses
from latentzoo.models.coding import AnyArray, Coding
from latentzoo.models.counts import CountCoding
from latentzoo.models.family import TINY, Family, Params, is_certain, permuted
from latentzoo.models.lca_family import LCAFamily, LCAPriors, level_sites, sample_levels
from latentzoo.models.mixed import BAND_MIDDLES
from latentzoo.models.sites import sample_normal, sample_weights

LEAST_DEVIATION = 1e-3
"""Of a continuous item within a class, over its overall one."""


@dataclass(frozen=True)
class ProfileFamily(Family):
    """An ordered item's log-probability for its level l is `level_logits[l] + l * shifts[class]`,
    up to a constant. Continuous items are in standard units; `probs` is of the nominal items."""

    ordered: tuple[int, ...]
    shared_variances: bool
    priors: LCAPriors

    @classmethod
    def of(
        cls,
        responses: Responses,
        n_classes: int,
        ordered: Sequence[int],
        shared: bool,
        priors: LCAPriors,
    ) -> "ProfileFamily":
        items = responses.items
        coding = Coding(tuple(len(item.levels) or 1 for item in items))
        if places := [place for place, item in enumerate(items) if not item.categorical]:
            counted = tuple(items[place].kind == "count" for place in places)
            logs = [np.log1p(responses._columns[place]) for place in np.compress(counted, places)]
            coding = CountCoding(
                coding.sizes,
                tuple(places),
                tuple(items[place].centre or 0.0 for place in places),
                tuple(items[place].spread or 1.0 for place in places),
                counted,
                np.reshape([[np.nanmean(v), np.nanstd(v) + 0.01] for v in logs], (-1, 2)).T,
            )
        return cls(coding, n_classes, 0, tuple(ordered), shared, priors)

    # Which items are which.

    @property
    def _counted(self) -> np.ndarray:
        return np.array(getattr(self.coding, "counted", ()), bool)

    @property
    def _continuous(self) -> np.ndarray:
        return self.coding.measured[~self._counted]

    @property
    def _counts(self) -> np.ndarray:
        return self.coding.measured[self._counted]

    @cached_property
    def _nominal(self) -> LCAFamily:
        """Of all the items, with any that are not nominal as constants."""
        sizes = [
            1 if place in self.ordered else size for place, size in enumerate(self.coding.sizes)
        ]
        return LCAFamily(Coding(tuple(sizes)), self.n_classes, 0, self.priors)

    @cached_property
    def _ordinal(self) -> Coding:
        return Coding(tuple(self.coding.sizes[place] for place in self.ordered))

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the free coordinates that follow those of `_nominal`."""
        size, n_normal = self.n_classes, len(self._continuous)
        return {
            "level_logits": (sum(self._ordinal.sizes),),
            "shifts": (size, len(self.ordered)),
            "means": (size, n_normal),
            "variances": (1 if self.shared_variances else size, n_normal),
            "rates": (size, len(self._counts)),
        }

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        kinds = [
            ("probs", ("class", "response"), len(self.coding.sizes) > self.coding.measured.size),
            ("level_logits", ("level",), self.ordered),
            ("shifts", ("class", "ordinal"), self.ordered),
            ("means", ("class", "continuous"), self._continuous.size),
            ("variances", ("class", "continuous"), self._continuous.size),
            ("rates", ("class", "count"), self._counts.size),
        ]
        return {"weights": ("class",)} | {name: dims for name, dims, used in kinds if used}

    # The model itself.

    def sample_parameters(self) -> Params:
        priors, shapes, size = self.priors, self._shapes, self.n_classes
        params = {"weights": sample_weights(size, priors.weight_concentration)}
        with numpyro.handlers.block(hide=["probs"]):
            coding = self._nominal.coding
            params["probs"] = sample_levels("probs", coding, size, priors.prob_concentration)
        scales = {"level_logits": priors.logit_scale, "shifts": priors.logit_scale}
        for name, scale in (scales | {"means": priors.mean_scale}).items():
            params[name] = sample_normal(name, scale, shapes[name])
        for name, prior in [
            ("variances", dist.InverseGamma(priors.noise_shape, priors.noise_rate)),
            ("rates", dist.LogNormal(0, priors.log_rate_scale)),
        ]:
            params[name] = jnp.ones(shapes[name])
            if params[name].size:
                params[name] = numpyro.sample(name, prior.expand(shapes[name]).to_event())
        return self._centred(params)

    def _centred(self, params: Params) -> Params:
        """The same model, with shifts that sum to 0 over classes and logits over levels."""
        if not self.ordered:
            return params
        coding, common = self._ordinal, params["shifts"].mean(0)
        logits = params["level_logits"] + coding.level_of * common[coding.item_of]
        logits = logits - coding.item_totals(logits) / np.array(coding.sizes)[coding.item_of]
        return params | {"level_logits": logits, "shifts": params["shifts"] - common}

    def _probs(self, params: Params) -> AnyArray:
        """(..., class, response), with a 1 in the place of each measured item."""
        if not self.ordered:
            return params["probs"]
        xp, coding, nominal = params["probs"].__array_namespace__(), self._ordinal, self._nominal
        logs = params["level_logits"][..., None, :]
        logs = logs + coding.level_of * params["shifts"][..., coding.item_of]
        odds = xp.exp(logs - coding.by_item(logs, -np.inf).max(-1)[..., coding.item_of])
        both = xp.concat([params["probs"], odds / coding.item_totals(odds)], axis=-1)
        kept = np.flatnonzero(~np.isin(nominal.coding.item_of, self.ordered))
        places = np.cumsum(self._is_ordered) - 1 + len(nominal.coding.item_of)
        places[~self._is_ordered] = kept
        return both[..., places]

    @property
    def _is_ordered(self) -> np.ndarray:
        return np.isin(self.coding.item_of, self.ordered)

    def logits(self, params: Params, traits: Array) -> Float[Array, "cls node logit"]:
        others = self.coding.others
        logs = jnp.log(jnp.maximum(self._probs(params), 1e-30))
        order = np.argsort(np.append(self._continuous, self._counts))
        precisions = jnp.broadcast_to(1 / params["variances"], params["means"].shape)
        parts = [
            logs[:, others] - logs[:, others - self.coding.level_of[others]],
            jnp.hstack([params["means"] * precisions, jnp.log(params["rates"])])[:, order],
            jnp.hstack([-precisions / 2, jnp.ones_like(params["rates"])])[:, order],
        ]
        return jnp.broadcast_to(
            jnp.hstack(parts)[:, None], (*traits.shape[:2], self.coding.n_logits)
        )

    def sites(self, params: Params) -> Params:
        own = {name: params[name] for name in ("weights", *self._shapes) if params[name].size}
        return own | level_sites("probs", self._nominal.coding, params["probs"])

    @property
    def n_parameters(self) -> int:
        shared = sum(self._ordinal.sizes) - 2 * len(self.ordered)
        shared += len(self._continuous) * self.shared_variances
        return self.n_classes * (1 + self.n_class_parameters) - 1 + shared

    @property
    def n_class_parameters(self) -> int:
        own = len(self._continuous) * (2 - self.shared_variances) + len(self._counts)
        return self._nominal.n_class_parameters + len(self.ordered) + own

    # Coordinates for the optimiser: roots of probabilities and rates, logarithms of deviations.

    def to_free(self, params: Params, floor: float = 0.0) -> np.ndarray:
        parts = params | {
            "variances": np.log(np.maximum(params["variances"] - LEAST_DEVIATION**2, 1e-20)) / 2,
            "rates": np.sqrt(np.maximum(params["rates"], floor)),
        }
        own = [parts[name].ravel() for name in self._shapes]
        return np.concatenate([self._nominal.to_free(params, floor), *own])

    def _parts(self, free: AnyArray) -> tuple[AnyArray, Params]:
        parts = {}
        for name, shape in reversed(self._shapes.items()):
            cut = len(free) - int(np.prod(shape))
            free, parts[name] = free[:cut], free[cut:].reshape(shape)
        return free, parts

    def from_free(self, free: AnyArray) -> Params:
        nominal, parts = self._parts(free)
        parts["variances"] = LEAST_DEVIATION**2 + free.__array_namespace__().exp(
            2 * parts["variances"]
        )
        parts["rates"] = parts["rates"] ** 2 + TINY
        return self._centred(self._nominal.from_free(nominal) | parts)

    def information(self, free: AnyArray) -> AnyArray:
        params, shapes = self.from_free(free), self._shapes
        weights, sizes = params["weights"][:, None], np.array(self._ordinal.sizes, int)
        rough = {
            "level_logits": 1 / np.repeat(sizes, sizes),
            "shifts": weights * sizes**2 / 20,
            "means": weights / params["variances"],
            "variances": 2 if self.shared_variances else 2 * weights,
            "rates": 4 * weights,
        }
        own = [jnp.broadcast_to(rough[name], shape).ravel() for name, shape in shapes.items()]
        return jnp.concatenate([self._nominal.information(self._parts(free)[0]), *own])

    def at_limit(self, params: Params) -> Params:
        reported = self.report(params)
        flags = {name: np.zeros(values.shape, bool) for name, values in reported.items()}
        if "probs" in flags:
            flags["probs"] = is_certain(reported["probs"])
        return flags | ({"rates": params["rates"] < 1e-6} if self._counts.size else {})

    def has_collapsed(self, params: Params) -> bool:
        return bool((params["variances"] < 2 * LEAST_DEVIATION**2).any())

    def class_distances(self, params: Params, reference: Params) -> np.ndarray:
        scale = 2 * np.sqrt(reference["variances"].mean(0))

        def profiles(these: Params) -> np.ndarray:
            spreads = np.broadcast_to(np.log(these["variances"]) / 4, these["means"].shape)
            roots = np.sqrt(self._probs(these)), np.sqrt(these["rates"])
            return np.concatenate([*roots, these["means"] / scale, spreads], axis=-1)

        return ((profiles(params)[..., None, :, :] - profiles(reference)[:, None]) ** 2).sum(-1)

    def permute(self, params: Params, order: np.ndarray) -> Params:
        dims = dict.fromkeys(params, ("class", "")) | {"weights": ("class",), "level_logits": ()}
        return permuted(params, dims, ("class",), order)

    # Starting points, from the shares of the levels and bands.

    def initial(self, rng: np.random.Generator, shares: np.ndarray, axes: np.ndarray) -> Params:
        table, nominal = self.coding.coarse.by_item(shares, 0), self._nominal.coding
        centres = table[:, self.coding.measured, : len(BAND_MIDDLES)]
        centres = centres @ BAND_MIDDLES[: centres.shape[-1]]
        scales = getattr(self.coding, "log_scales", np.zeros((2, 0)))
        probs = table[:, nominal.item_of, nominal.level_of] + TINY
        chosen = table[:, list(self.ordered)]
        levels = np.arange(table.shape[-1])
        means = chosen @ levels
        spreads = (chosen @ levels**2).mean(0) - means.mean(0) ** 2
        params = {
            "weights": np.full(self.n_classes, 1 / self.n_classes),
            "probs": probs / nominal.item_totals(probs),
            "level_logits": np.log(table.mean(0)[self.coding.item_of, self.coding.level_of])[
                self._is_ordered
            ],
            "shifts": (means - means.mean(0)) / (spreads + 0.1),
            "means": centres[:, ~self._counted],
            "variances": np.full(self._shapes["variances"], 0.7),
            "rates": np.maximum(np.expm1(scales[0] + scales[1] * centres[:, self._counted]), 0.1),
        }
        return self._centred(params)

    def graft(self, solution: Params, replacement: Params, redrawn: np.ndarray) -> Params:
        own = [name for name in solution if name != "level_logits"]
        own = [name for name in own if name != "variances" or not self.shared_variances]
        mixed = {name: np.where(redrawn, replacement[name].T, solution[name].T).T for name in own}
        return self._centred((replacement if redrawn.all() else solution) | mixed)

    def shares(self, params: Params) -> np.ndarray:
        coarse, coding = self.coding.coarse, self.coding
        table = coarse.by_item(np.zeros((self.n_classes, len(coarse.item_of))), 0)
        table[:, coding.item_of, coding.level_of] = self._probs(params)
        if isinstance(coding, CountCoding):
            scales = coding.log_scales
            centres = np.hstack(
                [params["means"], (np.log1p(params["rates"]) - scales[0]) / scales[1]]
            )
            odds = special.softmax(-((centres[..., None] - BAND_MIDDLES) ** 2), axis=-1)
            table[:, np.append(self._continuous, self._counts), : len(BAND_MIDDLES)] = odds
        return table[:, coarse.item_of, coarse.level_of]

    # The parameters as users see them.

    def labels(self, items: Sequence[Item]) -> dict[str, list]:
        ordered = [items[place] for place in self.ordered]
        return {
            "level": [f"{item.name}={level}" for item in ordered for level in item.levels],
            "ordinal": [item.name for item in ordered],
            "continuous": [items[place].name for place in self._continuous],
            "count": [items[place].name for place in self._counts],
        }

    @property
    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        centres, spreads = (
            np.array(getattr(self.coding, name, ())) for name in ("centres", "spreads")
        )
        return centres[~self._counted], spreads[~self._counted]

    @property
    def _is_categorical(self) -> np.ndarray:
        return ~np.isin(self.coding.item_of, self.coding.measured)

    def report(self, params: Params) -> Params:
        (centres, spreads), means = self._units, params["means"]
        reported = params | {
            "probs": self._probs(params)[..., self._is_categorical],
            "means": centres + spreads * means,
            "variances": np.broadcast_to(spreads**2 * params["variances"], means.shape),
        }
        return {name: reported[name] for name in self.dims}

    def recover(self, reported: Params) -> Params:
        leading, (centres, spreads) = reported["weights"].shape[:-1], self._units
        params = {name: np.ones(leading + shape) for name, shape in self._shapes.items()} | reported
        probs = np.ones((*leading, self.n_classes, len(self.coding.item_of)))
        probs[..., self._is_categorical] = reported.get("probs", 1)
        probs[..., self._is_ordered] = 1
        return params | {
            "probs": probs[..., ~self._is_ordered | (self.coding.level_of == 0)],
            "means": (params["means"] - centres) / spreads,
            "variances": params["variances"][..., : self._shapes["variances"][0], :] / spreads**2,
        }
