"""The NumPyro programs that follow from a family: generative, and marginal."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Real
from numpyro import handlers

from latentzoo.models.coding import Coding
from latentzoo.models.family import Family, Params
from latentzoo.models.marginal import row_log_likelihood
from latentzoo.models.quadrature import Rule


def sample_weights(n_classes: int, concentration: float) -> Float[Array, " cls"]:
    """The site of the class weights. One class needs none."""
    if n_classes == 1:
        return jnp.ones(1)
    return numpyro.sample("weights", dist.Dirichlet(jnp.full(n_classes, concentration)))


def sample_normal(name: str, scale: float, shape: tuple[int, ...]) -> Array:
    """A site of independent normals centred on 0, unless it would be empty."""
    if 0 in shape:
        return jnp.zeros(shape)
    return numpyro.sample(name, dist.Normal(0, scale).expand(shape).to_event())


def sample_latents(family: Family, params: Params, n_rows: int) -> tuple[Array, Array]:
    """Inside a plate of rows: the sites of class and traits. Returns the class and its logits."""
    prior = dist.Categorical(params["weights"])
    classes = numpyro.sample("class", prior, infer={"enumerate": "parallel"})
    traits = jnp.zeros((n_rows, 0))
    if family.n_traits:
        traits = numpyro.sample("traits", dist.Normal(jnp.zeros(family.n_traits)).to_event(1))
    logits = family.logits(params, jnp.broadcast_to(traits, (family.n_classes, *traits.shape)))
    return classes, logits[classes, np.arange(n_rows)]


def sample_rows(
    family: Family, params: Params, n_rows: int, codes: Array | None = None
) -> Real[Array, "row item"]:
    """The generative program given the parameters; it observes `codes` if there are any."""
    with numpyro.plate("row", n_rows):
        _, logits = sample_latents(family, params, n_rows)
        return numpyro.sample("responses", Answers(family.coding, logits), obs=codes)


def simulate(family: Family, params: Params, key: Array, n_rows: int) -> Real[Array, "row item"]:
    """Draw complete rows, out of sight of any surrounding NumPyro handlers."""
    with handlers.block(), handlers.seed(rng_seed=key):
        return sample_rows(family, params, n_rows)


class _Codes(dist.Distribution):
    """A distribution over rows of codes, which may have gaps and so have no simple support."""

    support = dist.constraints.dependent(is_discrete=False, event_dim=1)


class Answers(_Codes):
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


class Marginal(_Codes):
    """The distribution of a row's codes, given only the parameters."""

    pytree_data_fields = ("rule", "params")
    pytree_aux_fields = ("family",)

    def __init__(self, family: Family, rule: Rule, params: Params) -> None:
        self.family, self.rule, self.params = family, rule, params
        super().__init__(event_shape=(len(family.coding.sizes),))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        codes = simulate(self.family, self.params, key, int(np.prod(sample_shape)))
        return codes.reshape(*sample_shape, -1)

    def log_prob(self, value: Array) -> Array:
        features = self.family.coding.features(value.reshape(-1, value.shape[-1]), gaps=True)
        rows = row_log_likelihood(self.family, self.rule, self.params, features)
        return rows.reshape(value.shape[:-1])


def joint_program(family: Family, codes: np.ndarray, weights: np.ndarray) -> Callable[[], None]:
    """Priors, then each row's class, traits and answers."""
    if (weights != 1).any():
        raise ValueError(
            "Weighted rows cannot share one class and trait each, so marginal=False takes no "
            "weights. Repeat the rows, or use marginal=True."
        )

    def model() -> None:
        sample_rows(family, family.sample_parameters(), len(codes), _unless_predicting(codes))

    return model


def marginal_program(
    family: Family, rule: Rule, codes: np.ndarray, weights: np.ndarray
) -> Callable[[], None]:
    """Priors, then each row's answers."""

    def model() -> None:
        answers = Marginal(family, rule, family.sample_parameters())
        counted, observed = weights > 0, _unless_predicting(codes)
        with (
            numpyro.plate("row", len(codes)),
            handlers.mask(mask=counted),
            handlers.scale(scale=np.where(counted, weights, 1)),
        ):
            numpyro.sample("responses", answers, obs=observed)

    return model


def _unless_predicting(codes: np.ndarray) -> Any:
    """`Predictive` masks out every density, which is how NumPyro lets a model notice it."""
    return None if numpyro.get_mask() is False else jnp.asarray(codes)
