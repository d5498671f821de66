"""Find a user's plates of rows and cases, and the latent sites within them."""

from contextlib import suppress
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from latentzoo.backend.layout import Layout, Side
from latentzoo.backend.markov import STEPS_ADVICE, MarkovChain
from latentzoo.backend.reading import observed, sites
from latentzoo.backend.reading.hierarchy import Hierarchy, Latent
from latentzoo.backend.reading.outline import is_chain, possible_values
from latentzoo.backend.reading.sites import Message, unwrapped

N_ROWS = 61
"""Enough rows of random answers to tell any two columns apart."""

_CHAIN = 'numpyro.sample("states", lz.MarkovChain(first, moves, answers.shape[1]))'


def data_plates(program: Any) -> list[str]:
    """Return the names of the plates whose size changes with the number of rows or cases."""
    many = program.layout.example_shape(N_ROWS)
    return _resized(_abstract_sites(program, (1, *many[1:])), _abstract_sites(program, many))


def hierarchy_of(program: Any) -> Hierarchy:
    """Return the plates and the latent sites of a `SizedProgram`, from runs of several sizes."""
    one = (1, *program.layout.example_shape(N_ROWS)[1:])
    found = _abstract_sites(program, one)
    for site in found.values():
        if site["type"] == "sample" and site["cond_indep_stack"]:
            if site["is_observed"]:
                _check_draws(site, one if program.layout.in_waves else ())
            elif is_chain(site):
                _check_chain(site, program.layout)
    plates = data_plates(program)
    within: list[str] = []  # the plates that run over a case's rows
    if program.layout.is_nested:
        within = [name for name, size in _plate_sizes(found).items() if size == one[1]]
        with suppress(TypeError, ValueError, IndexError):  # it may need exactly these waves
            within = _resized(found, _abstract_sites(program, (1, one[1] + 1)))
    latents = [
        _latent(site, plates, within, program.layout)
        for site in found.values()
        if site["type"] == "sample" and not site["is_observed"]
        if any(frame.name in plates for frame in site["cond_indep_stack"])
    ]
    return Hierarchy(tuple(plates), tuple(latents))


def _check_draws(site: Message, waves: tuple[int, ...]) -> None:
    """Refuse an observed site that does not draw each of one row's answers exactly once. In panel
    data, the shape of its value must begin with `waves`, the shape of one case."""
    name, fn, value = site["name"], unwrapped(site["fn"]), jnp.shape(site["value"])
    if isinstance(fn, dist.Unit):  # a numpyro.factor, which is refused later
        return
    if np.broadcast_shapes(site["fn"].shape(), value) != value:
        raise ValueError(
            f"The site {name!r} has the shape {site['fn'].shape()} for one row, but needs one draw "
            f"for each answer: {value}. Pass anything that varies by row as a covariate."
        )
    if value[: len(value) - fn.event_dim][: len(waves)] != waves:
        raise ValueError(
            f"The site {name!r} must observe every wave, as obs=answers or answers[:, :, :4] does, "
            f"and draw each wave by itself. For states that follow each other, write {_CHAIN}. To "
            "draw waves together, use a wide table without time=."
        )


def _check_chain(site: Message, layout: Layout) -> None:
    """Refuse a Markov chain that does not run over the waves of one case."""
    if not sites.is_stock(unwrapped(site["fn"]), MarkovChain):
        raise ValueError(
            f"The chain at the site {site['name']!r} has its own log_prob, but the forward "
            "recursion needs that of lz.MarkovChain."
        )
    if not layout.in_waves or site["fn"].shape() != (1, layout.n_situations):
        raise ValueError(
            f"The site {site['name']!r} must be one chain for each case, over waves that the cases "
            "share. Pass lz.Responses(frame, case=..., time=...), and in the plate of the "
            f"cases write {_CHAIN}. {STEPS_ADVICE}"
        )


def _abstract_sites(program: Any, shape: tuple[int, ...]) -> dict[str, Message]:
    """Return the sites of a run for rows of this `shape`. Their arrays have only shapes."""

    def run(answers: Any, side: Side) -> None:
        found.update(sites.run(partial(program.call, answers, side), {}, plates=()))

    found: dict[str, Message] = {}
    jax.eval_shape(run, *example_rows(program.layout, shape))
    return found


def _plate_sizes(found: dict[str, Message]) -> dict[str, int]:
    frames = (frame for site in found.values() for frame in site.get("cond_indep_stack", ()))
    return {frame.name: frame.size for frame in frames}


def _resized(before: dict[str, Message], after: dict[str, Message]) -> list[str]:
    sizes = _plate_sizes(after)
    return [name for name, size in _plate_sizes(before).items() if sizes.get(name, size) != size]


def _latent(site: Message, plates: list[str], within: list[str], layout: Layout) -> Latent:
    name, fn, frames = site["name"], unwrapped(site["fn"]), site["cond_indep_stack"]
    n_rows = prod(frame.size for frame in frames if frame.name in within)
    by_row, size = any(frame.name in within for frame in frames), prod(site["fn"].shape()) // n_rows
    plate = next((frame.name for frame in frames if frame.name not in (*plates, *within)), None)
    if is_chain(site):
        return Latent(name, "state", 1, range(fn.initial.shape[-1]))
    if sites.is_stock(fn, dist.Normal, *observed.NORMALS):
        role = "traits" if by_row or not layout.is_nested else "random_effects"
        return Latent(name, role, size, plate=plate)
    if values := possible_values(fn):
        return Latent(name, "state" if by_row else "class", size, values, plate)
    raise ValueError(
        f"The site {name!r} is {type(fn).__name__}, which cannot be integrated out. Sample a "
        "normal variable and transform it afterwards, or one with a fixed and finite set of "
        "values, such as a dist.Categorical."
    )


def example_rows(layout: Layout, shape: tuple[int, ...]) -> tuple[np.ndarray, Side]:
    """Return random answers and side data, whose leading array dimensions have this `shape`."""
    rng, whole = np.random.default_rng(0), (*shape, len(layout.sizes))
    sizes = np.where(layout.is_measured, 9, np.maximum(layout.sizes, 2))
    answers = rng.integers(sizes, size=whole).astype(layout.stand_ins.dtype)
    noise = 1 + 1e-3 * rng.random(whole) if layout.continuous.size else np.zeros(whole, int)
    answers[..., layout.continuous] = (noise * (layout.stand_ins + 1e-3))[..., layout.continuous]
    side = {name: np.broadcast_to(v, shape + v.shape) for name, v in layout.blank_side().items()}
    for name, width in layout.n_covariates:
        side[name] = values = rng.random((*shape, width))
        if layout.is_nested:
            values[..., layout.constant_in_case(name)] = values[
                :, :1, layout.constant_in_case(name)
            ]
    if layout.n_situations:
        side["situation"] = np.broadcast_to(np.arange(shape[1]) % layout.n_situations, shape)
    return answers, side
