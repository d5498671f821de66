"""The Tipping guide, and the bounded model whose exact posterior it is.

The guide's density of a row's class and traits is the model's joint density divided by the bound,
whatever is drawn. So a one-particle `Trace_ELBO` equals the bound, in value and gradient.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from latentzoo.models import linalg, tipping
from latentzoo.models.family import Family, Params
from latentzoo.models.kernel import Rows
from latentzoo.models.logistic import LogisticFamily
from latentzoo.models.marginal import integrate
from latentzoo.models.programs import sample_latents
from latentzoo.models.quadrature import Ladder

_XI_TOLERANCE = 1e-4  # in the moments; the bound's error is its square


def bounded_model(family: Family, params: Params, rows: Rows) -> None:
    """The family's rows; where there are traits, with Jaakkola and Jordan's bound on answers."""
    n_rows = len(rows.weights)
    with numpyro.plate("row", n_rows), handlers.scale(scale=rows.weights):
        classes, logits = sample_latents(family, params, n_rows, family.coding.cases(rows.features))
        if family.n_traits == 0:
            numpyro.factor("responses", family.coding.log_prob(logits, rows.features))
            return
        shape = (family.n_classes, family.coding.n_logits)
        xi = numpyro.sample("xi", dist.Normal(jnp.zeros(shape)).to_event(2).mask(False))
        offset, curvature = tipping.tangent(xi[np.arange(n_rows), classes])
        chosen, answered = family.coding.split(rows.features)
        bounds = offset + (chosen - 0.5) * logits - curvature * logits**2
        numpyro.factor("responses", (answered * bounds).sum(-1))


def tipping_guide(family: Family, params: Params, rows: Rows) -> None:
    """Each row's class and traits, in closed form given the parameters."""
    n_rows = len(rows.weights)
    with numpyro.plate("row", n_rows), handlers.scale(scale=rows.weights):
        if family.n_traits == 0:
            rule = Ladder.for_family(family).rule(0)
            _sample_class(integrate(family, None, rule, params, rows.features).log_mass)
            return
        assert isinstance(family, LogisticFamily)
        xi = tipping.converged_xi(family, params, rows.features, _XI_TOLERANCE)
        numpyro.sample("xi", dist.Delta(jnp.moveaxis(xi, -1, 0), event_dim=2))
        traits = tipping.posterior(family, params, xi, rows.features)
        classes = _sample_class(jnp.log(params["weights"])[:, None] + traits.log_evidence)
        own = classes, ..., np.arange(n_rows)
        factor = linalg.cholesky(traits.covariances)[own]
        numpyro.sample("traits", dist.MultivariateNormal(traits.means[own], scale_tril=factor))


def _sample_class(log_joint: jax.Array) -> jax.Array:
    return numpyro.sample("class", dist.Categorical(logits=log_joint.T))
