"""What the samplers share: the search for modes, the loop over chains, alignment and checks."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from latentzoo.inference.alignment import align_posterior
from latentzoo.inference.diagnostics import diagnose
from latentzoo.inference.ml import search_coarsely, search_plainly
from latentzoo.inference.problem import BaseProblem, Outcome
from latentzoo.inference.progress import progress_bar
from latentzoo.inference.rows import Problem
from latentzoo.inference.runtime import parallel_map, stop_if_cancelled
from latentzoo.inference.search import Search

BLOCK = 10
"""The transitions between looks at the progress bar and at Ctrl-C."""

_SIMILAR_HEIGHT = 5.0


def find_modes(problem: BaseProblem, starts: int | None) -> Search:
    if isinstance(problem, Problem):
        return search_coarsely(problem, starts, steps=1000, tolerance=1e-3, with_prior=True)[0]
    return search_plainly(problem, starts, 1000, 1e-3, with_prior=True)


def sample(
    problem: BaseProblem,
    modes: Search,
    start: Callable[[np.random.Generator, Array], Any],
    advance: Callable[[Any], tuple[Any, dict[str, Any]]],
    chains: int,
    warmup: int,
    draws: int,
) -> Outcome:
    """Run the chains. `advance` gives the next state, and `BLOCK` "params" and statistics."""
    with progress_bar("Sampling", chains * (warmup + draws), problem.progress) as bar:

        def run_chain(chain: int) -> dict[str, Any]:
            rng = problem.rng(3, chain)
            state, blocks = start(rng, jax.random.key(rng.integers(2**31))), []
            for done in range(0, warmup + draws, BLOCK):
                stop_if_cancelled()
                state, block = advance(state)
                blocks.append(jax.tree.map(np.array, block))
                bar.update(min(BLOCK, warmup + draws - done))
            return jax.tree.map(lambda *parts: np.concatenate(parts)[warmup:][:draws], *blocks)

        each = parallel_map(run_chain, range(chains))

    stats = jax.tree.map(lambda *parts: np.stack(parts), *each)
    samples, mean = align_posterior(problem.family, stats.pop("params"), modes.best.params)
    converged, warnings = diagnose(samples)
    return Outcome(
        mean,
        converged,
        *modes.record(),
        draws=samples,
        sample_stats=stats,
        warnings=(*warnings, *_rival_modes(modes)),
    )


def _rival_modes(modes: Search) -> list[str]:
    best, *others = (modes.runs[group[0]].value for group in modes.optima())
    rivals = [best - height for height in others if height > best - _SIMILAR_HEIGHT]
    if not rivals:
        return []
    return [
        f"The start search found {len(rivals)} other optima of similar height (the nearest is "
        f"{rivals[0]:.1f} lower in log-posterior). All chains began at the highest, so R-hat "
        "cannot show whether they missed the others. See fit.optima."
    ]
