"""The hierarchical mixture's gradient beside NumPyro's enumeration, and how it scales.

python -m benchmarks.hierarchical [gradient] [scaling] [memory]
"""

import sys
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib import funsor
from numpyro.infer.util import log_density

import latentzoo as lz
from benchmarks.harness import machine, measure
from benchmarks.vermunt import binary_cube
from latentzoo.inference.registry import tuning_for

MODEL = lz.HierarchicalMixture(3, 4)


def by_hand(cube: np.ndarray, family: Any) -> Callable[[], None]:
    """The same model as a NumPyro user would write it for binary items."""

    def model() -> None:
        params, enumerated = family.sample_parameters(), {"enumerate": "parallel"}
        with numpyro.plate("case", cube.shape[0], dim=-2):
            kind = numpyro.sample("class", dist.Categorical(params["weights"]), infer=enumerated)
            with numpyro.plate("situation", cube.shape[1], dim=-1):
                prior = dist.Categorical(params["state_probs"][kind])
                state = numpyro.sample("state", prior, infer=enumerated)
                logits = params["intercepts"][state] + params["situation_effects"]
                numpyro.sample("responses", dist.Bernoulli(logits=logits).to_event(1), obs=cube)

    return model


def gradient_time(shape: tuple[int, int, int], program: str) -> tuple[float, float]:
    """The seconds that one compiled gradient of the log-density takes, and the log-density."""
    cube = binary_cube(0, *shape)
    responses = lz.Responses(cube)
    family = MODEL._checked(responses)
    tuning = tuning_for(family)
    free = np.random.default_rng(0).uniform(0.3, 1, tuning.n_coordinates)
    sites = jax.device_put(family.sites(tuning.from_free(free)))
    if program == "recursion":
        density = partial(log_density, MODEL.numpyro_model(responses))
    else:
        joint = MODEL.numpyro_model(responses, marginal=False)
        joint = by_hand(cube, family) if program == "by hand" else joint
        density = partial(funsor.log_density, funsor.enum(joint, first_available_dim=-3))
    compiled = jax.jit(jax.value_and_grad(lambda these: density((), {}, these)[0]))
    value = float(compiled(sites)[0])
    timer = timeit.Timer(lambda: jax.block_until_ready(compiled(sites)))
    count = timer.autorange()[0]
    return min(timer.repeat(5, count)) / count, value


def gradient() -> None:
    for shape in [(101, 6, 8), (10_000, 10, 10)]:
        ours, value = gradient_time(shape, "recursion")
        print(f"Gradient, {shape}: {1e3 * ours:.2f} ms")
        for program in ("enumerated", "by hand"):
            theirs, same = gradient_time(shape, program)
            assert np.isclose(same, value, rtol=1e-10)
            print(f"  {program}: {1e3 * theirs:.2f} ms, {theirs / ours:.1f}x")


def scaling() -> None:
    base = gradient_time((10_000, 10, 10), "recursion")[0]
    for what, shape in {"cases": (100_000, 10, 10), "situations": (10_000, 100, 10)}.items():
        print(f"Ten times the {what}: {gradient_time(shape, 'recursion')[0] / base:.1f}x the time")


def large_fit() -> Callable[[], float]:
    cube = binary_cube(0, 100_000, 10, 10)
    return lambda: lz.fit(lz.HierarchicalMixture(2, 2), cube, progress=False).log_likelihood


def memory() -> None:
    seconds, _, peak, _ = measure(large_fit)
    print(f"100,000 cases x 10 x 10: {seconds:.0f} s, peak {peak:.2f} GB")


PARTS = {"memory": memory, "gradient": gradient, "scaling": scaling}

if __name__ == "__main__":
    print(machine("jax", "numpyro", "funsor"))
    with jax.enable_x64(True):
        for chosen in sys.argv[1:] or PARTS:
            PARTS[chosen]()
