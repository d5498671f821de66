"""A Markov chain of states: its distribution, and the forward algorithm that sums it out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions.util import validate_sample

Probabilities = Float[Array, "... state case"]
Transitions = Float[Array, "step ... state state case"]
ByWave = Float[Array, "wave ... state case"]

STEPS_ADVICE = (
    "Moves that differ between steps have the axes (case, step, state, state), as in moves[None]."
)


class MarkovChain(dist.Distribution):
    """A NumPyro distribution of a state at each wave, which depends only on the state before it.

    Its value has the shape (..., wave). In a `Program`, a fit sums over all the paths, in time that
    is linear in the waves.

    Args:
        initial: The probabilities of the first state, of the shape (..., state).
        transitions: The probabilities of moving from each state to each, as (state, state) or
            (case, state, state). Where they differ between steps, the shape is (case, step, state,
            state), and the first axis may have length 1.
        n_waves: The length of the chain, which is `answers.shape[1]` in a `Program`.
        validate_args: As for any distribution of NumPyro's.

    Example:
        >>> chain = lz.MarkovChain(jnp.array([0.5, 0.5]), jnp.array([[0.9, 0.1], [0.2, 0.8]]), 4)
        >>> chain.log_prob(jnp.array([0, 0, 1, 1]))
    """

    arg_constraints = dict.fromkeys(("initial", "transitions"), dist.constraints.simplex)

    def __init__(
        self, initial: Any, transitions: Any, n_waves: int, *, validate_args: bool | None = None
    ) -> None:
        self.initial, self.transitions = jnp.asarray(initial), jnp.asarray(transitions)
        if self.transitions.shape[-2:] != 2 * self.initial.shape[-1:] or not self.initial.ndim:
            raise ValueError(
                f"MarkovChain takes a row and a column of transitions for each initial state, but "
                f"their shapes are {self.transitions.shape} and {self.initial.shape}."
            )
        if self.transitions.ndim < 4:
            self.transitions = self.transitions[..., None, :, :]
        if n_waves < 1 or self.transitions.shape[-3] not in (1, n_waves - 1):
            raise ValueError(
                f"MarkovChain has {n_waves} waves, and transitions for "
                f"{self.transitions.shape[-3]} steps between them."
            )
        batch_shape = jnp.broadcast_shapes(self.initial.shape[:-1], self.transitions.shape[:-3])
        super().__init__(batch_shape, (n_waves,), validate_args=validate_args)

    @dist.constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> Any:
        """A whole number from 0 for each wave."""
        states = dist.constraints.integer_interval(0, self.initial.shape[-1] - 1)
        return dist.constraints.independent(states, 1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw paths.

        Args:
            key: A random key of JAX's.
            sample_shape: The shape of the array of draws.

        Returns:
            An integer array of the shape (*sample_shape, *batch_shape, wave).
        """
        shape, keys = sample_shape + self.batch_shape, jax.random.split(key, self.event_shape[0])

        def step(state: Array, wave: tuple[Array, Array]) -> tuple[Array, Array]:
            probs = jnp.take_along_axis(wave[0], state[..., None, None], -2)[..., 0, :]
            return (jax.random.categorical(wave[1], jnp.log(probs)),) * 2

        first = jax.random.categorical(keys[0], jnp.log(self.initial), shape=shape)
        later = jax.lax.scan(step, first, (jnp.moveaxis(self._by_step(shape), -3, 0), keys[1:]))[1]
        return jnp.moveaxis(jnp.concatenate([first[None], later]), 0, -1)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        """The log-probability of paths.

        Args:
            value: An integer array of the shape (..., wave).

        Returns:
            An array of the shape (...).
        """
        shape = jnp.broadcast_shapes(value.shape[:-1], self.batch_shape)
        value = jnp.broadcast_to(value, shape + self.event_shape)
        initial = jnp.broadcast_to(self.initial, shape + self.initial.shape[-1:])
        rows = jnp.take_along_axis(self._by_step(shape), value[..., :-1, None, None], -2)
        probs = jnp.concatenate([initial[..., None, :], rows[..., 0, :]], -2)
        return jnp.log(jnp.take_along_axis(probs, value[..., None], -1)).sum((-2, -1))

    def _by_step(self, shape: tuple[int, ...]) -> Array:
        """Return the transitions as an array of the shape (*shape, step, state, state)."""
        whole = *shape, self.event_shape[0] - 1, *self.transitions.shape[-2:]
        return jnp.broadcast_to(self.transitions, whole)


def forward(
    first: Probabilities, transitions: Transitions, logs: ByWave
) -> tuple[Float[Array, "... case"], ByWave]:
    """Return the log-likelihood, and the states' probabilities given the waves so far. `logs` are
    the log-densities of each wave's answers in each state."""
    tops = jax.lax.stop_gradient(logs.max(-2, keepdims=True))
    scaled, least = jnp.exp(logs - tops), jnp.finfo(logs.dtype).tiny ** 0.5

    def weigh(prior: Any, densities: Array) -> tuple[Array, tuple[Array, Array]]:
        joint = prior * densities + least
        total = joint.sum(-2, keepdims=True)
        return (probs := joint / total), (probs, total)

    def step(probs: Array, wave: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        moved = (probs[..., k, None, :] * wave[0][..., k, :, :] for k in range(probs.shape[-2]))
        return weigh(sum(moved), wave[1])

    shape = jnp.broadcast_shapes(first.shape, transitions[:, ..., 0, :].shape[1:], logs.shape[1:])
    start, (_, total) = weigh(jnp.broadcast_to(first, shape), scaled[0])
    filtered, totals = jax.lax.scan(step, start, (transitions, scaled[1:]))[1]
    value = jnp.log(total) + jnp.log(totals).sum(0) + tops.sum(0)
    return value[..., 0, :], jnp.concatenate([start[None], filtered])


def backward_sample(key: Array, filtered: ByWave, transitions: Transitions) -> ByWave:
    """Draw a path given all the answers, from the results of `forward`. At each wave, the state
    that was drawn has a 1 and the others have 0."""
    keys, states = jax.random.split(key, len(filtered)), np.arange(filtered.shape[-2])[:, None]

    def drawn(key: Array, probs: Array) -> Array:
        chosen = jax.random.categorical(key, jnp.log(probs), -2)
        return (chosen[..., None, :] == states).astype(probs.dtype)

    def step(later: Array, wave: tuple[Array, ...]) -> tuple[Array, Array]:
        probs, moves, key = wave
        return (drawn(key, probs * (moves * later[..., None, :, :]).sum(-2)),) * 2

    last = drawn(keys[-1], filtered[-1])
    earlier = jax.lax.scan(step, last, (filtered[:-1], transitions, keys[:-1]), reverse=True)[1]
    return jnp.concatenate([earlier, last[None]])
