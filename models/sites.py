"""NumPyro sites that the families share."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float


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
