"""The problem of rows that are nested in cases."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import comb
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from latentzoo.backend import recursion, sequences
from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.panel import Chunk, Panel
from latentzoo.backend.reader import SizedProgram
from latentzoo.backend.recursion import CaseLikelihood
from latentzoo.data.messages import listing
from latentzoo.data.nesting import Nested
from latentzoo.inference.problems.base import BaseProblem, LatentPosterior, RowView, Terms
from latentzoo.inference.running.threads import stop_if_cancelled
from latentzoo.inference.tuning.base import Tuning
from latentzoo.inference.tuning.hierarchical import HierarchicalTuning
from latentzoo.inference.tuning.hierarchical_starts import NestedStarts
from latentzoo.inference.tuning.rows import RowTuning
from latentzoo.inference.tuning.starts import Starts

_BUDGET = 6e7  # rows by states by terms, in one step of all the default starts

_simulate = jax.jit(recursion.simulate, static_argnums=0)


class Prediction(NamedTuple):
    log_likelihood: np.ndarray  # (case,)
    classes: np.ndarray  # (case, class)
    states: np.ndarray  # (row, state)
    means: np.ndarray  # if asked for: (row, response), in the program's units
    latents: np.ndarray  # (row, value of the program's `state_latents`)


class CaseBatch(NamedTuple):
    """A minibatch is one chunk."""

    chunks: Chunk

    def select(self, picks: Array) -> "CaseBatch":
        if len(picks) == 0:
            return self
        chosen = jax.tree.map(lambda part: part[picks], self.chunks)
        return CaseBatch(chosen._replace(weights=chosen.weights * len(self.chunks.weights)))

    def __call__(self, program: SizedProgram, params: Params) -> Array:
        return CaseLikelihood(self.chunks, None)(program, params)

    @property
    def size(self) -> Array:
        return self.chunks.weights.sum()


@dataclass(frozen=True)
class NestedProblem(BaseProblem):
    data: Nested

    @cached_property
    def panel(self) -> Panel:
        return Panel.of(self.program, self.data, pad_to=self.pad_to).on_device()

    @property
    def weights(self) -> np.ndarray:
        return self.data.weights

    @property
    def default_starts(self) -> int:
        """More for larger models, and fewer on large tables."""
        program = self.program
        if program.n_states == 1:
            return 1
        layout, n_states = program.layout, program.n_states
        cost = len(self.data.cases) * n_states * (layout.n_logits + layout.measured.size + 4)
        wanted = min(128, 16 * (n_states + program.n_classes - 1))
        return int(np.clip(_BUDGET / cost, 6, 8 * n_states if layout.in_waves else wanted))

    def tuned_starts(self, tuning: Tuning) -> NestedStarts | Starts:
        if isinstance(tuning, RowTuning):
            return Starts(tuning, self.data.codes, self.weights[self.data.cases], self.rng)
        assert isinstance(tuning, HierarchicalTuning)
        return NestedStarts(tuning, self.data, self.rng)

    def examples(self) -> Rows:
        return self._examples(self.data.codes, self.weights[self.data.cases], self.by_row.side)

    def predict(self, draws: Sequence[Params], with_means: bool = False) -> Prediction:
        """Averaged over the `draws`."""
        panel = self.panel
        log_likelihood, totals = np.array(-np.inf), [np.array(0.0)] * 3
        for params in draws:
            stop_if_cancelled()
            found = _posterior(self.program, with_means, params, panel.chunks)
            terms, *parts = map(np.asarray, found)
            log_likelihood = np.logaddexp(log_likelihood, terms)
            totals = [total + part / len(draws) for total, part in zip(totals, parts, strict=True)]
        latents = panel.by_row(totals[1])
        return Prediction(
            panel.by_case(log_likelihood) - np.log(len(draws)),
            panel.by_case(totals[0]),
            latents.reshape(len(latents), -1, self.program.n_states).sum(1),
            panel.by_row(totals[2]),
            latents,
        )

    def simulate(self, params: Params, key: Array) -> np.ndarray:
        """(row, item): complete new codes for the rows, in the user's units."""
        given = self.data.cases, self.data.side, self.data.case_side
        return self.program.layout.decode(np.asarray(_simulate(self.program, params, key, *given)))

    def units_at(self, params: Params, level: int | None = None) -> Terms:
        found = self.predict([params])
        return Terms(found.log_likelihood, found.classes)

    @cached_property
    def by_row(self) -> RowView:
        data = self.data
        side = data.side | {"class_covariates": data.class_covariates[data.cases]}
        return RowView(data.codes, side, np.argsort(data.source))

    def latent_posterior(self, params: Params, rows: np.ndarray) -> Iterator[LatentPosterior]:
        if "random_effects" in self.program.outline.latents:
            yield from self.joint_posterior(params, rows, self.rng(18))
            return
        latents = {name: own[None] for name, own in self.program.state_latents.items()}
        yield LatentPosterior(rows, latents, self.predict([params]).latents[rows])

    def joint_posterior(
        self, params: Params, rows: np.ndarray, rng: np.random.Generator
    ) -> Iterator[LatentPosterior]:
        if not self.program.layout.in_waves:
            yield from self.latent_posterior(params, rows)
            return
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), len(self.panel.chunks.weights))
        drawn = _draw(self.program, params, keys, self.panel.chunks)
        latents = {name: self.panel.by_row(own)[rows] for name, own in drawn.items()}
        latents = {n: own[:, None] if n == "random_effects" else own for n, own in latents.items()}
        yield LatentPosterior(rows, latents, np.ones((len(rows), 1)))

    def likelihood(self, level: int = 0) -> CaseLikelihood:
        return CaseLikelihood.of(self.panel)

    def bound(self) -> CaseLikelihood:
        return self.likelihood()

    def log_likelihood(self, params: Params) -> tuple[float, float]:
        terms = self.predict([params]).log_likelihood
        return float(self.weights @ terms), 0.0

    def batches(
        self, size: int | None, count: int, level: int | None = None
    ) -> tuple[CaseBatch, Callable[[], np.ndarray]]:
        if size is None:
            return CaseBatch(self.panel.chunks), lambda: np.zeros((count, 0), int)
        rng, n_cases = self.rng(5), len(self.weights)
        shuffled = self.data.take(rng.permutation(n_cases))
        chunks = Panel.of(self.program, shuffled, len(shuffled.cases) * size // n_cases).chunks
        batch = CaseBatch(jax.device_put(chunks))
        return batch, lambda: rng.integers(len(chunks.weights), size=(count, 1))

    def subsample(self, size: int) -> "NestedProblem":
        counts = self.rng(7).multinomial(size, self.weights / self.weights.sum())
        kept = self.data.take(np.flatnonzero(counts))
        weights = counts[counts > 0].astype(float)
        return replace(self, data=kept._replace(weights=weights), pad_to=())

    def scrambled(self, size: int) -> "NestedProblem":
        data = self.data.take(self.rng(7).choice(np.flatnonzero(self.weights), size))
        data = data._replace(codes=self._random_answers(data.codes), weights=np.ones(size))
        return replace(self, data=data, pad_to=())

    def tempered(self, power: float) -> "NestedProblem":
        return replace(self, data=self.data._replace(weights=power * self.weights))

    def without_within_weights(self) -> "NestedProblem":
        if (within := self.data.within) is None:
            return self
        return replace(self, data=self.data._replace(within=np.sign(within)))

    def warnings(self, n_parameters: int) -> list[str]:
        """What counting alone shows about whether the data determine the parameters."""
        program, data, layout = self.program, self.data, self.program.layout
        answered = layout.answered(data.codes) & (data.weights > 0)[data.cases, None]
        most, warnings = int(np.bincount(data.cases, answered.any(1)).max()), []
        n_classes, n_states = program.n_classes, program.n_states
        check = "lz.identifiability(fit) checks this."
        if layout.in_waves:
            return _few_waves(program, most, n_parameters)
        plain = "state" in program.outline.latents and not program.varies_by_row("class", "state")
        if most < 3 and n_classes > 1:
            warnings.append(
                f"No case has more than {most} row(s). With fewer than three situations the "
                f"classes are often not identified; {check}"
            )
        elif plain and n_classes * n_states > comb(most + n_states - 1, most):
            warnings.append(
                f"{most} situations cannot identify {n_classes} classes of {n_states} states. Fit "
                f"fewer classes; {check}"
            )
        if n_parameters >= (n_patterns := layout.n_patterns ** min(most, 64)):
            warnings.append(
                f"The model has {n_parameters} parameters, but a case has only {n_patterns} "
                "patterns of answers, so it is not identified. Fit fewer classes or states."
            )
        if layout.design is not None and "situation_effects" in program.dims:
            labels = layout.design.situations
            known = data.situations + 1
            counts = np.array([np.bincount(known, own, len(labels) + 1) for own in answered.T])
            empty = np.argwhere(counts[:, 1:] == 0)
            if unasked := [(layout.items[item].name, labels[place]) for item, place in empty]:
                warnings.append(
                    f"These items have no answer in a situation, so their effects there are not "
                    f"identified, though they are counted as parameters: {listing(unasked)}."
                )
        return warnings


@partial(jax.jit, static_argnums=(0, 1))
def _posterior(
    program: SizedProgram, with_means: bool, params: Params, chunks: Chunk
) -> tuple[Array, ...]:
    return jax.lax.map(partial(recursion.predict, program, params, with_means=with_means), chunks)


@partial(jax.jit, static_argnums=0)
def _draw(program: SizedProgram, params: Params, keys: Array, chunks: Chunk) -> Params:
    return jax.lax.map(lambda own: sequences.draw(program, params, *own), (keys, chunks))


def _few_waves(program: SizedProgram, most: int, n_parameters: int) -> list[str]:
    layout, size = program.layout, program.outline.latents.get("random_effects", 0)
    if most <= size:
        fault = f"{most} waves cannot tell {size} random coefficients from the noise"
    elif (
        not layout.nesting.for_states.names
        and not layout.n_groups
        and n_parameters >= layout.n_patterns ** min(most, 64)
    ):
        fault = f"it has {n_parameters} parameters for fewer patterns of answers"
    else:
        return []
    return [f"The model may not be identified: {fault}. Fit a smaller one."]
