"""The NumPyro programs that follow from a family: generative, and marginal."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Real
from numpyro import handlers

from latentzoo.data.responses import Responses
from latentzoo.models.coding import AnyArray, Coding
from latentzoo.models.family import Family, Params
from latentzoo.models.marginal import row_log_likelihood
from latentzoo.models.membership import WithCovariates
from latentzoo.models.quadrature import Rule


def sample_latents(
    family: Family, params: Params, n_rows: int, cases: AnyArray = None
) -> tuple[Array, Array]:
    """Inside a plate of rows: the sites of class and traits. Returns the class and its logits."""
    prior = dist.Categorical(params["weights"])
    classes = numpyro.sample("class", prior, infer={"enumerate": "parallel"})
    traits = jnp.zeros((n_rows, 0))
    if (normal := family.trait_prior(params, cases)) is not None:
        own = classes, ..., np.arange(n_rows) % normal.means.shape[-1]
        traits = numpyro.sample(
            "traits", dist.MultivariateNormal(normal.means[own], scale_tril=normal.factors[own])
        )
    elif family.n_traits:
        traits = numpyro.sample("traits", dist.Normal(jnp.zeros(family.n_traits)).to_event(1))
    # Traits that are drawn given an enumerated class have its axis too.
    each = jax.lax.collapse(traits, 0, -1)
    logits = family.logits(params, jnp.broadcast_to(each, (family.n_classes, *each.shape)))
    return classes, logits[classes, np.arange(len(each)).reshape(traits.shape[:-1])]


def sample_rows(
    family: Family, params: Params, n_rows: int, cases: AnyArray, codes: Array | None = None
) -> Real[Array, "row item"]:
    """The generative program given the parameters; it observes `codes` if there are any."""
    with numpyro.plate("row", n_rows):
        _, logits = sample_latents(family, params, n_rows, cases)
        return numpyro.sample("responses", Answers(family.coding, logits), obs=codes)


def simulate(
    family: Family, params: Params, key: Array, n_rows: int, cases: AnyArray = None
) -> Real[Array, "row item"]:
    """Draw complete rows, out of sight of any surrounding NumPyro handlers."""
    with handlers.block(), handlers.seed(rng_seed=key):
        return sample_rows(family, params, n_rows, cases)


class Codes(dist.Distribution):
    """A distribution over rows of codes, which may have gaps and so have no simple support."""

    support = dist.constraints.dependent(is_discrete=False, event_dim=1)


class Answers(Codes):
    """The distribution of a row's codes, given its class and traits."""

    pytree_data_fields = ("logits",)
    pytree_aux_fields = ("coding",)

    def __init__(self, coding: Coding, logits: Array) -> None:
        self.coding, self.logits = coding, logits
        super().__init__(logits.shape[:-1], (len(coding.sizes),))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.coding.sample(
            key, jnp.broadcast_to(self.logits, sample_shape + self.logits.shape)
        )

    def log_prob(self, value: Array) -> Array:
        features = self.coding.features(value.reshape(-1, value.shape[-1]), gaps=True)
        return self.coding.log_prob(self.logits, features.reshape(*value.shape[:-1], -1))


class Marginal(Codes):
    """The distribution of a row's codes, given only the parameters and any block or covariates."""

    pytree_data_fields = ("rule", "params", "cases", "covariates")
    pytree_aux_fields = ("family",)

    def __init__(
        self, family: Family, rule: Rule, params: Params, cases: AnyArray, covariates: AnyArray
    ) -> None:
        self.family, self.rule, self.params = family, rule, params
        self.cases, self.covariates = cases, covariates
        given = [part.shape[:1] for part in (cases, covariates) if part is not None]
        super().__init__(given[0] if given else (), (len(family.coding.sizes),))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        family, params = by_row(self.family, self.params, self._covariates(shape))
        codes = simulate(family, params, key, int(np.prod(shape)), self._cases(shape))
        return codes.reshape(*shape, -1)

    def log_prob(self, value: Array) -> Array:
        coding, shape = self.family.coding, value.shape[:-1]
        features = coding.features(value.reshape(-1, value.shape[-1]), gaps=True)
        features = coding.with_blocks(features, self._cases(shape))
        if isinstance(self.family, WithCovariates):
            features = self.family.with_covariates(features, self._covariates(shape))
        return row_log_likelihood(self.family, self.rule, self.params, features).reshape(shape)

    def _cases(self, shape: tuple[int, ...]) -> Array | None:
        return None if self.cases is None else jnp.broadcast_to(self.cases, shape).ravel()

    def _covariates(self, shape: tuple[int, ...]) -> Array | None:
        if self.covariates is None:
            return None
        width = self.covariates.shape[1]
        return jnp.broadcast_to(self.covariates, (*shape, width)).reshape(-1, width)


def joint_program(family: Family, responses: Responses) -> Callable[[], None]:
    """Priors, then each row's class, traits and answers."""
    codes, cases = responses._codes, row_cases(family, responses)
    covariates = row_covariates(family, responses)
    refuse_weights(responses._weights)

    def model() -> None:
        given = by_row(family, family.sample_parameters(), covariates)
        sample_rows(*given, len(codes), cases, unless_predicting(codes))

    return model


def marginal_program(family: Family, rule: Rule, responses: Responses) -> Callable[[], None]:
    """Priors, then each row's answers."""
    codes, cases = responses._codes, row_cases(family, responses)
    weighted = weighting(responses._weights)
    covariates = row_covariates(family, responses)

    def model() -> None:
        answers = Marginal(family, rule, family.sample_parameters(), cases, covariates)
        observed = unless_predicting(codes)
        with numpyro.plate("row", len(codes)), weighted():
            numpyro.sample("responses", answers, obs=observed)

    return model


def row_cases(family: Family, responses: Responses) -> np.ndarray | None:
    """Each row's block, if the family has blocks."""
    cases = responses._cases
    return cases.codes.astype(np.int32) if cases and family.coding.has_blocks else None


def row_covariates(family: Family, responses: Responses) -> np.ndarray | None:
    """(row, column), if the family has covariates."""
    if not isinstance(family, WithCovariates):
        return None
    return family.encode(responses._roles.get("covariates"))


def by_row(family: Family, params: Params, covariates: AnyArray) -> tuple[Family, Params]:
    """With covariates: the family without them, and parameters with (row, class) weights."""
    if not isinstance(family, WithCovariates):
        return family, params
    return family.inner, params | {"weights": jnp.exp(family.log_priors(params, covariates))}


def refuse_weights(weights: np.ndarray) -> None:
    if (weights != 1).any():
        raise ValueError(
            "Weighted rows cannot share one class and trait each, so marginal=False takes no "
            "weights. Repeat the rows, or use marginal=True."
        )


def weighting(weights: np.ndarray) -> Callable[[], AbstractContextManager]:
    """A context that scales the sites within. NumPyro takes no scale of 0, so those are masked."""
    # ArviZ compares two traces, whose scales must then be one object; but JAX ties an array that it
    # has traced to the precision of that trace.
    scales = {wide: np.where(weights > 0, weights, 1) for wide in (False, True)}

    @contextmanager
    def weighted() -> Iterator[None]:
        scale = scales[jnp.result_type(float) == np.float64]
        with handlers.mask(mask=weights > 0), handlers.scale(scale=scale):
            yield

    return weighted


def predicting() -> bool:
    """`Predictive` masks out every density, which is how NumPyro lets a model notice it."""
    return numpyro.get_mask() is False


def unless_predicting(codes: np.ndarray) -> Any:
    return None if predicting() else jnp.asarray(codes)
