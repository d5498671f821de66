"""The hierarchical mixture sized to its data: priors, distributions, coordinates and symmetries."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from latentzoo.data.items import Item
from latentzoo.data.messages import listing
from latentzoo.models import rotation
from latentzoo.models.base import Priors
from latentzoo.models.coding import AnyArray
from latentzoo.models.family import TINY, BaseFamily, Params, is_certain, permuted
from latentzoo.models.hierarchical import relabelling
from latentzoo.models.hierarchical.covariance import Covariance
from latentzoo.models.hierarchical.emissions import Emissions, Predictors
from latentzoo.models.hierarchical.scales import Scales
from latentzoo.models.regression import Regression
from latentzoo.models.sites import sample_normal, sample_weights

_CERTAIN_LOGIT = 13.8  # of a probability of 1e-6


@dataclass(frozen=True, kw_only=True)
class HierarchicalPriors(Priors):
    """The priors of `HierarchicalMixture`. Continuous items and covariates are standardised."""

    weight_concentration: float = 2.0
    state_concentration: float = 1.0
    intercept_scale: float = 3.0
    effect_scale: float = 2.0
    loading_scale: float = 1.0
    noise_shape: float = 1.0
    noise_rate: float = 0.02


@dataclass(frozen=True)
class HierarchicalFamily(BaseFamily):
    """Parameters are in standard units. Compiled code never reads `scales`, so that it serves any
    data of one shape."""

    emissions: Emissions
    of_classes: Regression
    of_states: Regression
    of_responses: Regression
    covariance: Covariance | None
    fixed_membership: bool
    priors: HierarchicalPriors
    case_size: int  # roughly, the rows of a case
    scales: Scales = field(compare=False)

    @property
    def n_states(self) -> int:
        return self.of_responses.n_groups

    @property
    def regressions(self) -> tuple[Regression, ...]:
        return self.of_classes, self.of_states, self.of_responses

    @property
    def memberships(self) -> dict[str, Regression]:
        """The free probabilities, with the regressions that they are the intercepts of."""
        states = {} if self.fixed_membership else {"state_probs": self.of_states}
        return {"weights": self.of_classes} | states

    @property
    def own_dims(self) -> dict[str, tuple[str, ...]]:
        """The parameters that the model computes with."""
        dims: dict[str, tuple[str, ...]] = {"weights": ("class",)}
        dims |= {} if self.fixed_membership else {"state_probs": ("class", "state")}
        dims |= self.of_classes.dims | self.of_states.dims
        dims |= {"intercepts": ("state", "term")} | self.of_responses.dims
        dims |= {"associations": ("pair",)} if self.emissions.pairs else {}
        return dims | (self.covariance.dims if self.covariance else {})

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        layout = self.emissions.layout
        derived = {
            "probs": (("state", "response"), len(layout.sizes) > layout.measured.size),
            "rates": (("state", "count"), layout.counts),
            "means": (("state", "continuous"), layout.continuous),
            "covariances": (("state", "continuous", "continuous2"), layout.continuous),
        }
        first = {"weights": ("class",), "state_probs": ("class", "state")}
        return (
            first | {name: dims for name, (dims, used) in derived.items() if used} | self.own_dims
        )

    # The model itself.

    def sample_parameters(self) -> Params:
        priors, shapes = self.priors, self._shapes
        params = {"weights": sample_weights(self.n_classes, priors.weight_concentration)}
        if not self.fixed_membership:
            prior = dist.Dirichlet(jnp.full(shapes["state_probs"], priors.state_concentration))
            params["state_probs"] = numpyro.sample("state_probs", prior.to_event())
        for regression in self.regressions:
            contrasts = {
                name: sample_normal(_site(name), priors.effect_scale, shapes[name])
                for name in regression.dims
            }
            for name, effects in regression.from_contrasts(contrasts).items():
                params[name] = numpyro.deterministic(name, effects)
        for name in ("intercepts", "associations"):
            if name in shapes:
                params[name] = sample_normal(name, priors.intercept_scale, shapes[name])
        if self.covariance:
            params |= self.covariance.sample(
                priors.noise_shape, priors.noise_rate, priors.loading_scale
            )
        return params

    def log_weights(self, params: Params, covariates: Array) -> Float[Array, "case cls"]:
        logits = self.of_classes.predict(jnp.log(params["weights"]), params, None, covariates)[:, 0]
        return jax.nn.log_softmax(logits) if self.of_classes.dims else logits

    def state_probs(
        self, params: Params, situations: Array, covariates: Array
    ) -> Float[Array, "block cls state"]:
        probs = jnp.eye(self.n_classes) if self.fixed_membership else params["state_probs"]
        if not self.of_states.dims:
            return jnp.broadcast_to(probs, (len(situations), *probs.shape))
        logits = self.of_states.predict(jnp.log(probs), params, situations, covariates)
        return jax.nn.softmax(logits)

    def predictors(self, params: Params, situations: Array, covariates: Array) -> Predictors:
        terms = self.of_responses.predict(params["intercepts"], params, situations, covariates)
        return _with_associations(terms, params.get("associations"))

    def covariances(self, params: Params) -> AnyArray:
        """(..., state, item, item), or None without continuous items."""
        return self.covariance.matrices(params) if self.covariance else None

    def sites(self, params: Params) -> Params:
        sites = {name: params[name] for name in self._plain_names}
        sites |= {_site(name): values for name, values in self._contrasts(params).items()}
        return sites | (self.covariance.sites(params) if self.covariance else {})

    @property
    def n_parameters(self) -> int:
        n_states, emissions = self.n_states, self.emissions
        count = self.n_classes - 1 + n_states * emissions.n_terms + len(emissions.pairs)
        count += 0 if self.fixed_membership else self.n_classes * (n_states - 1)
        count += sum(regression.n_effects for regression in self.regressions)
        return count + (self.covariance.n_parameters if self.covariance else 0)

    @property
    def n_class_parameters(self) -> int:
        own = self.of_responses if self.fixed_membership else self.of_states
        count = (own.n_terms - own.relative) * (own.n_situations if own.by_group else 1)
        if self.fixed_membership and self.covariance and not self.covariance.shared:
            count += self.covariance.n_parameters // self.n_states
        return count

    # Coordinates for the optimiser.

    @property
    def _plain_names(self) -> list[str]:
        return [*self.memberships, "intercepts", *["associations"] * bool(self.emissions.pairs)]

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        plain = {
            "weights": (self.n_classes,),
            "state_probs": (self.n_classes, self.n_states),
            "intercepts": (self.n_states, self.emissions.n_terms),
            "associations": (len(self.emissions.pairs),),
        }
        shapes = {name: plain[name] for name in self._plain_names}
        for regression in self.regressions:
            shapes |= regression.contrast_shapes
        return shapes | (self.covariance.shapes if self.covariance else {})

    @property
    def n_coordinates(self) -> int:
        return sum(map(prod, self._shapes.values()))

    def _contrasts(self, params: Params) -> Params:
        each = [regression.to_contrasts(params) for regression in self.regressions]
        return each[0] | each[1] | each[2]

    def _parts(self, free: AnyArray) -> Params:
        parts = {}
        for name, shape in self._shapes.items():
            parts[name], free = free[: prod(shape)].reshape(shape), free[prod(shape) :]
        return parts

    def to_free(self, params: Params, floor: float = 0.0) -> AnyArray:
        xp = params["weights"].__array_namespace__()
        parts = params | self._contrasts(params)
        parts |= {name: xp.sqrt(xp.maximum(params[name], floor)) for name in self.memberships}
        parts |= self.covariance.to_free(params) if self.covariance else {}
        return xp.concat([parts[name].ravel() for name in self._shapes])

    def from_free(self, free: AnyArray) -> Params:
        parts = self._parts(free)
        params = {name: parts[name] for name in self._plain_names}
        for name in self.memberships:
            squares = parts[name] ** 2 + TINY
            params[name] = squares / squares.sum(-1, keepdims=True)
        for regression in self.regressions:
            params |= regression.from_contrasts(parts)
        return params | (self.covariance.from_free(parts) if self.covariance else {})

    def information(self, free: AnyArray) -> AnyArray:
        params, emissions = self.from_free(jnp.asarray(free)), self.emissions
        rows = self.case_size * self.state_shares(params)[:, None] + 1e-3
        means = emissions.means(
            _with_associations(params["intercepts"], params.get("associations"))
        )
        probs, scatter = means[:, : emissions.layout.n_logits], jnp.zeros((self.n_states, 0))
        if self.covariance:
            scatter = jnp.linalg.diagonal(self.covariances(params))
        of_terms = [probs * (1 - probs) + 0.01, means[:, emissions.count_terms] + 0.01, 1 / scatter]
        of_intercepts = rows * jnp.concat(of_terms, axis=1)
        of_situations = (
            of_intercepts[:, None] if self.of_responses.by_group else of_intercepts.sum(0)
        )
        pooled = self.covariance is not None and self.covariance.shared
        rough = {
            "weights": 4.0,
            "state_probs": 4 * self.case_size * params["weights"][:, None],
            "intercepts": of_intercepts,
            "associations": 0.05 * self.case_size,
            "situation_effects": of_situations / max(self.of_responses.n_situations, 1),
            "covariate_effects": of_intercepts.sum(0),
            "class_covariate_effects": 1 / self.n_classes,
            "state_covariate_effects": self.case_size / self.n_states,
            "state_situation_effects": 1 / self.n_states,
            "log_scales": 2 * (self.case_size if pooled else rows),
            "shears": self.case_size if pooled else rows,
            "loadings": (rows / scatter)[..., None],
        }
        parts = [jnp.broadcast_to(rough[name], shape) for name, shape in self._shapes.items()]
        return jnp.concat([part.ravel() for part in parts])

    def at_limit(self, params: Params) -> Params:
        reported = self.report(params)
        flags = {name: np.zeros(values.shape, bool) for name, values in reported.items()}
        if not self.fixed_membership and self.n_states > 1:
            flags["state_probs"] = is_certain(params["state_probs"])
        if "probs" in flags:
            flags["probs"] = is_certain(reported["probs"])
        discrete = slice(self.emissions.count_terms.stop)
        flags["intercepts"][:, discrete] = params["intercepts"][:, discrete] < -_CERTAIN_LOGIT
        logits = slice(self.emissions.layout.n_logits)
        flags["intercepts"][:, logits] |= params["intercepts"][:, logits] > _CERTAIN_LOGIT
        return flags

    def cautions(self, params: Params, names: list) -> list[str]:
        if self.fixed_membership or not len(
            empty := np.flatnonzero(self.state_shares(params) < 1e-8)
        ):
            return []
        return [
            f"State {listing(empty)} emptied, so its parameters mean nothing. Fit fewer states."
        ]

    # The changes that leave the likelihood as it is.

    def state_shares(self, params: Params) -> AnyArray:
        """(..., state): the share of the rows in each, where the effects are 0."""
        if self.fixed_membership:
            return params["weights"]
        return (params["weights"][..., None] * params["state_probs"]).sum(-2)

    def match_states(self, params: Params, reference: Params | None = None) -> Params:
        if self.fixed_membership:
            return params
        return permuted(
            params, self.own_dims, ("state",), relabelling.state_order(self, params, reference)
        )

    def class_distances(self, params: Params, reference: Params) -> np.ndarray:
        if self.fixed_membership:
            return relabelling.state_distances(self, params, reference)
        return self.case_size * relabelling.class_distances(self, params, reference)

    def log_labelling_weight(self, params: Params, mode: Params) -> Array | float:
        kinds = [relabelling.state_distances] + [relabelling.class_distances] * (
            not self.fixed_membership
        )
        return sum(
            relabelling.log_preference(distances(self, params, mode), distances(self, mode, mode))
            for distances in kinds
        )

    def permute(self, params: Params, order: np.ndarray) -> Params:
        axes = ("class", "state") if self.fixed_membership else ("class",)
        return permuted(params, self.own_dims, axes, order)

    def orient(self, params: Params, reference: Params | None = None) -> Params:
        if "loadings" not in params:
            return params
        return rotation.oriented(params, "loadings", reference)

    def turns(self, sites: Params) -> list[Params]:
        return rotation.turns(sites, "loadings") if "loadings" in sites else []

    # The parameters as users see them.

    def means_by_situation(self, params: Params) -> AnyArray:
        """(..., state, situation, term), at the covariates' means."""
        terms, associations = params["intercepts"][..., None, :], params.get("associations")
        if (effects := params.get("situation_effects")) is not None:
            terms = terms + (effects if self.of_responses.by_group else effects[..., None, :, :])
        if associations is not None:
            associations = associations[..., None, None, :]
        return self.emissions.means(_with_associations(terms, associations))

    @property
    def fixed(self) -> list[str]:
        return super().fixed + ["state_probs"] * self.fixed_membership

    def labels(self, items: Sequence[Item]) -> dict[str, list]:
        layout, design = self.emissions.layout, self.scales.design
        counts, continuous = (
            [items[k].name for k in of] for of in (layout.counts, layout.continuous)
        )
        logits = [f"{item.name}={level}" for item in items for level in item.levels[1:]]
        return {
            "state": list(range(self.n_states)),
            "situation": list(design.situations),
            "term": logits + [str(name) for name in counts + continuous],
            "count": counts,
            "continuous": continuous,
            "continuous2": continuous,
            "factor": list(range(self._shapes.get("loadings", (0,))[-1])),
            "pair": [f"{items[a].name}:{items[b].name}" for a, b in self.emissions.pairs],
            "covariate": design.for_means.labels,
            "state_covariate": design.for_states.labels,
            "class_covariate": design.for_classes.labels,
        }

    def report(self, params: Params) -> Params:
        emissions, layout = self.emissions, self.emissions.layout
        own = params | ({"covariances": self.covariances(params)} if self.covariance else {})
        reported, means = self.scales.report(own), self.means_by_situation(params).mean(-2)
        if self.fixed_membership:
            reported["state_probs"] = (
                np.eye(self.n_classes) * np.ones_like(own["weights"])[..., None]
            )
        reported |= {
            "probs": emissions.by_response(means)[..., ~np.isin(layout.item_of, layout.measured)],
            "rates": means[..., emissions.count_terms],
            "means": reported["intercepts"][..., emissions.normal_terms],
        }
        return {name: reported[name] for name in self.dims}

    def recover(self, reported: Params) -> Params:
        return self.scales.recover({name: reported[name] for name in self.own_dims})


def _site(effects: str) -> str:
    return effects.replace("effects", "contrasts")


def _with_associations(terms: AnyArray, associations: AnyArray) -> AnyArray:
    if associations is None:
        return terms
    xp, shape = terms.__array_namespace__(), (*terms.shape[:-1], associations.shape[-1])
    return xp.concat([terms, xp.broadcast_to(associations, shape)], axis=-1)
