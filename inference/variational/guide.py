"""The Tipping guide, and the model with a bounded likelihood, whose exact posterior that guide is.

The guide's density of a row's class and traits is the model's joint density divided by the bound,
whatever is drawn. So a one-particle `Trace_ELBO` equals the bound, in value and gradient.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from latentzoo.backend import linalg, tipping
from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.reading.reader import SizedProgram

_XI_TOLERANCE = 1e-4  # in the moments; the bound's error is its square


def bounded_model(program: SizedProgram, params: Params, rows: Rows) -> None:
    """Declare a logistic program's rows, with Jaakkola and Jordan's bound as their likelihood."""
    model, every = tipping.Logistic.of(program, params, rows), np.arange(len(rows.weights))
    with numpyro.plate("row", len(every)), handlers.scale(scale=rows.weights):
        classes = numpyro.sample("class", dist.Categorical(logits=model.log_weights.T))
        normal = dist.Normal(jnp.zeros(program.n_traits)).to_event(1)
        if (prior := model.prior) is not None:
            index = classes, ..., every % prior.means.shape[-1]
            normal = dist.MultivariateNormal(prior.means[index], scale_tril=prior.factors[index])
        traits = numpyro.sample("traits", normal)
        by_class = model.coefficients[..., :1] + model.coefficients[..., 1:] @ traits.T
        logits = by_class[classes, :, every]
        shape = model.coefficients.shape[:2]
        xi = numpyro.sample("xi", dist.Normal(jnp.zeros(shape)).to_event(2).mask(False))
        offset, curvature = tipping.tangent(xi[every, classes])
        bounds = model.answered.T * (offset - curvature * logits**2) + model.centred.T * logits
        numpyro.factor("responses", bounds.sum(-1))


def tipping_guide(program: SizedProgram, params: Params, rows: Rows) -> None:
    """Sample each row's class and traits from their closed-form posterior under the bound."""
    model, every = tipping.Logistic.of(program, params, rows), np.arange(len(rows.weights))
    xi = tipping.converged_xi(model, _XI_TOLERANCE)
    traits = tipping.posterior(model, xi)
    with numpyro.plate("row", len(every)), handlers.scale(scale=rows.weights):
        numpyro.sample("xi", dist.Delta(jnp.moveaxis(xi, -1, 0), event_dim=2))
        logits = (model.log_weights + traits.log_evidence).T
        index = numpyro.sample("class", dist.Categorical(logits=logits)), ..., every
        factor = linalg.cholesky(traits.covariances)[index]
        numpyro.sample("traits", dist.MultivariateNormal(traits.means[index], scale_tril=factor))
