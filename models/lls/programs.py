"""The NumPyro programs of LLS, and its likelihood with the scores integrated out."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from latentzoo.data.responses import Responses
from latentzoo.models import kernel
from latentzoo.models.chunks import chunk_sum
from latentzoo.models.family import Params
from latentzoo.models.kernel import Rows
from latentzoo.models.lls.dirichlet import Sticks
from latentzoo.models.lls.family import LLSFamily
from latentzoo.models.placement import PLACEMENT
from latentzoo.models.programs import Answers, Codes, refuse_weights, unless_predicting, weighting


def table(
    family: LLSFamily, rule: Sticks, params: Params, width: int
) -> Float[Array, "node feature"]:
    """The kernel's table, whose product with a row's features is log p(row, node)."""
    scores, log_weights = rule.nodes(jnp.asarray(family.alpha(params)))
    return family.layout.table(family.logits(params, scores), log_weights, width)


class ScoreLikelihood(NamedTuple):
    """The `Likelihood` of independent rows under one rule."""

    rule: Sticks
    chunks: Rows

    @classmethod
    def of(cls, rule: Sticks, rows: Rows, room: int = 0) -> "ScoreLikelihood":
        most = kernel.chunk_length(len(rule.places), rows.features.shape[-1])
        return cls(PLACEMENT.get().copy(rule), rows.chunked(most, room))

    def __call__(self, family: LLSFamily, params: Params) -> Array:
        values = table(family, self.rule, params, self.chunks.features.shape[-1])
        return chunk_sum(kernel.expected_counts, values, self.chunks)

    @property
    def size(self) -> float:
        return self.chunks.total

    def cost(self, family: LLSFamily) -> float:
        n_nodes, width = len(self.rule.places), self.chunks.features.shape[-1]
        return self.chunks.weights.size * kernel.row_cost(n_nodes, width) + 60 * n_nodes * width

    def scaled(self, factors: np.ndarray) -> "ScoreLikelihood":
        return self._replace(chunks=self.chunks.scaled(factors))


class Marginal(Codes):
    """The distribution of a row's codes, given only the parameters."""

    pytree_data_fields = ("rule", "params")
    pytree_aux_fields = ("family",)

    def __init__(self, family: LLSFamily, rule: Sticks, params: Params) -> None:
        self.family, self.rule, self.params = family, rule, params
        super().__init__((), (len(family.layout.sizes),))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        family, keys = self.family, jax.random.split(key)
        scores = jax.random.dirichlet(keys[0], family.alpha(self.params), sample_shape)
        return family.layout.sample(keys[1], family.logits(self.params, scores))

    def log_prob(self, value: Array) -> Array:
        features = self.family.layout.features(value.reshape(-1, value.shape[-1]), gaps=True)
        values = table(self.family, self.rule, self.params, features.shape[-1])
        return jax.nn.logsumexp(kernel.log_joint(values, features), 0).reshape(value.shape[:-1])


def joint_program(family: LLSFamily, responses: Responses) -> Callable[[], None]:
    """Priors, then each row's scores and answers."""
    codes = family.encode(responses._codes)
    refuse_weights(responses._weights)

    def model() -> None:
        params, observed = family.sample_parameters(), unless_predicting(codes)
        with numpyro.plate("row", len(codes)):
            scores = jnp.ones((len(codes), 1))
            if family.n_classes > 1:
                scores = numpyro.sample("scores", dist.Dirichlet(family.alpha(params)))
            answers = Answers(family.layout, family.logits(params, scores))
            numpyro.sample("responses", answers, obs=observed)

    return model


def marginal_program(family: LLSFamily, rule: Sticks, responses: Responses) -> Callable[[], None]:
    """Priors, then each row's answers."""
    codes, weighted = family.encode(responses._codes), weighting(responses._weights)

    def model() -> None:
        answers = Marginal(family, rule, family.sample_parameters())
        observed = unless_predicting(codes)
        with numpyro.plate("row", len(codes)), weighted():
            numpyro.sample("responses", answers, obs=observed)

    return model
