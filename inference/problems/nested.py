"""The problem of rows that are nested in cases."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import comb
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from latentzoo.backend import nested_posterior
from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.kernel import Rows
from latentzoo.backend.nested import CaseLikelihood, Sums
from latentzoo.backend.nested_posterior import Statistic
from latentzoo.backend.panel import Chunk, Panel
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.placement import PLACEMENT
from latentzoo.backend.quadrature import Grids, NestedQuadrature
from latentzoo.backend.reading.hierarchy import STANDARD_TRAITS
from latentzoo.backend.reading.reader import SizedProgram
from latentzoo.data.messages import listing
from latentzoo.data.nesting import Nested
from latentzoo.inference.problems.base import (
    BaseProblem,
    LatentPosterior,
    RowView,
    StartSource,
    Terms,
)
from latentzoo.inference.problems.integration import TOLERANCE, total_error
from latentzoo.inference.problems.prediction import decoded
from latentzoo.inference.running.threads import stop_if_cancelled
from latentzoo.inference.tuning.base import Tuning
from latentzoo.inference.tuning.general import ChainStarts
from latentzoo.inference.tuning.hierarchical import HierarchicalTuning
from latentzoo.inference.tuning.hierarchical_starts import NestedStarts
from latentzoo.inference.tuning.rows import RowTuning
from latentzoo.inference.tuning.starts import Starts
from latentzoo.models.growth import GrowthMixture

# In the units of `Quadrature.cost`:
_PREDICTION_BUDGET = 1e9  # for one pass, when choosing the quadrature level of a prediction
_ACCURATE_BUDGET = 2e10  # of the last pass of an accurate log-likelihood
_WORTH_COMPILING = 1e8  # the total cost of the requested passes above which compiling pays

_DRAWING_NODES = 512  # for effects that cannot be drawn exactly, as linear ones are

_simulate = jax.jit(nested_posterior.simulate, static_argnums=0)


class Prediction(NamedTuple):
    log_likelihood: np.ndarray  # (case,)
    classes: np.ndarray  # (case, class)
    states: np.ndarray  # (row, state)
    expectation: np.ndarray  # (row, statistic), on the program's scale, if one was asked for
    pairs: np.ndarray  # (row, pair of a class and a state)


class CaseBatch(NamedTuple):
    """A `Batch` of nested data, in which each minibatch is one chunk of cases."""

    grids: Grids
    chunks: Chunk

    def select(self, picks: Array) -> "CaseBatch":
        if len(picks) == 0:
            return self
        chosen = jax.tree.map(lambda part: part[picks], self.chunks)
        weights = chosen.weights * len(self.chunks.weights)
        return self._replace(chunks=chosen._replace(weights=weights))

    def __call__(self, program: SizedProgram, params: Params) -> Array:
        return CaseLikelihood(self.grids, self.chunks)(program, params)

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

    @cached_property
    def quadrature(self) -> NestedQuadrature:
        return NestedQuadrature.of(self.program)

    def cost(self, level: int) -> float:
        return self.quadrature.cost(self.program, level, len(self.data.cases))

    def starts(self) -> StartSource:
        program, relative = self.program, self.relative
        if relative and program.has_chain and program.outline.latents.keys() - {"state"}:
            source = self.tuned_starts(relative)
            return ChainStarts(self.tuning, relative, source, self.pilot, self.rng)
        return super().starts()

    def tuned_starts(self, tuning: Tuning) -> NestedStarts | Starts:
        if isinstance(tuning, RowTuning):
            return Starts(tuning, self.data.codes, self.weights[self.data.cases], self.rng)
        assert isinstance(tuning, HierarchicalTuning)
        return NestedStarts(tuning, self.data, self.rng)

    def examples(self) -> Rows:
        return self._examples(self.data.codes, self.weights[self.data.cases], self.by_row.side)

    def over_chunks(
        self, function: Callable[..., Any], draws: Sequence[Params], level: int | None, *static: Any
    ) -> Iterator[Any]:
        """Yield, for each draw, a `function` of each chunk's `Sums` and the `static` arguments.
        Without a `level`, the quadrature is one that is accurate at the first of the draws."""
        level = self.prediction_level(draws[0]) if level is None else level
        brief = len(draws) * (self.cost(level) + 1e6) < _WORTH_COMPILING
        call = _interpreted if brief and PLACEMENT.get().is_one_cpu else _compiled
        grids, program, chunks = self.quadrature.rule(level), self.program, self.panel.chunks
        for params in draws:
            stop_if_cancelled()
            modes = None  # found apart, so that all the levels share that compiled code
            if self.quadrature.at_modes:
                modes = _compiled(Sums.at_modes, program, (), params, (chunks, None), None)
            yield jax.device_get(call(function, program, static, params, (chunks, modes), grids))

    def prediction_level(self, params: Params) -> int:
        level = self.adequate_level([params], _PREDICTION_BUDGET)
        return max(level + 1, self.quadrature.first) if self.program.has_quadrature else 0

    def predict(
        self, draws: Sequence[Params], statistic: Statistic | None = None, level: int | None = None
    ) -> Prediction:
        """Return the posterior of the latent variables, averaged over the `draws`."""
        panel, log_likelihood, totals = self.panel, np.array(-np.inf), [np.array(0.0)] * 3
        for terms, *parts in self.over_chunks(nested_posterior.posterior, draws, level, statistic):
            log_likelihood = np.logaddexp(log_likelihood, terms)
            totals = [total + part / len(draws) for total, part in zip(totals, parts, strict=True)]
        pairs = panel.by_row(totals[1])
        return Prediction(
            panel.by_case(log_likelihood) - np.log(len(draws)),
            panel.by_case(totals[0]),
            pairs.reshape(len(pairs), -1, self.program.n_states).sum(1),
            panel.by_row(totals[2]),
            pairs,
        )

    def pointwise(self, draws: Sequence[Params], level: int | None = None) -> Iterator[np.ndarray]:
        """Yield the cases' log-likelihoods under each draw."""
        return map(self.panel.by_case, self.over_chunks(Sums.log_likelihood, draws, level))

    def weighted_terms(self, params: Params, level: int) -> np.ndarray:
        return self.weights * next(self.pointwise([params], level))

    def simulate(self, params: Params, key: Array) -> np.ndarray:
        """Simulate complete new (row, item) codes, on the data's scale."""
        given = self.data.cases, self.data.side, self.data.case_side
        return decoded(self.program, np.asarray(_simulate(self.program, params, key, *given)))

    def units_at(self, params: Params, level: int | None = None) -> Terms:
        found = self.predict([params], None, max(level or 0, self.quadrature.first_accurate))
        return Terms(found.log_likelihood, found.classes)

    @cached_property
    def by_row(self) -> RowView:
        data = self.data
        side = data.side | {"class_covariates": data.class_covariates[data.cases]}
        return RowView(data.codes, side, np.argsort(data.source))

    def latent_posterior(self, params: Params, rows: np.ndarray) -> Iterator[LatentPosterior]:
        if self.program.n_effects or self.program.n_traits:
            yield from self.joint_posterior(params, rows, self.rng(18))
            return
        probs = self.predict([params]).pairs[rows]
        n_states = self.program.outline.latents.get("state", 1)
        classes, states = np.divmod(np.arange(probs.shape[1]), n_states)
        yield LatentPosterior(rows, {"class": classes[None], "state": states[None]}, probs)

    def joint_posterior(
        self, params: Params, rows: np.ndarray, rng: np.random.Generator
    ) -> Iterator[LatentPosterior]:
        quadrature, chunks = self.quadrature, self.panel.chunks
        level = quadrature.finer(quadrature.first)  # fine, so that jittering the nodes adds little
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), len(chunks.weights))
        grids = quadrature.drawing_rule(level, 8 if self.program.is_linear else _DRAWING_NODES, rng)
        drawn = _draw(self.program, params, keys, chunks, grids, quadrature.spacings(level))
        latents = {name: self.panel.by_row(v)[rows] for name, v in drawn.items()}
        latents |= {name: latents[name][:, None] for name in ("random_effects", STANDARD_TRAITS)}
        yield LatentPosterior(rows, latents, np.ones((len(rows), 1)))

    def likelihood(self, level: int = 0) -> CaseLikelihood:
        self.levels.append(level)
        return CaseLikelihood.of(self.quadrature.rule(level), self.panel)

    def bound(self) -> CaseLikelihood:
        return self.likelihood(self.quadrature.standard)

    def log_likelihood(self, params: Params, first: int | None = None) -> tuple[float, float]:
        level = self.quadrature.first if first is None else first
        terms = self.weighted_terms(params, level)
        error = np.inf if self.quadrature.n_traits else 0.0
        while error > TOLERANCE:
            level, coarser = self.quadrature.finer(level), terms
            terms = self.weighted_terms(params, level)
            error = total_error(terms - coarser)
            finer = self.quadrature.finer(level)
            if finer > self.quadrature.top or self.cost(finer) > _ACCURATE_BUDGET:
                break
        return float(terms.sum()), error

    def batches(
        self, size: int | None, count: int, level: int | None = None
    ) -> tuple[CaseBatch, Callable[[], np.ndarray]]:
        grids = self.quadrature.rule(self.quadrature.standard if level is None else level)
        if size is None:
            return CaseBatch(grids, self.panel.chunks), lambda: np.zeros((count, 0), int)
        rng, n_cases = self.rng(5), len(self.weights)
        shuffled = self.data.take(rng.permutation(n_cases))
        chunks = Panel.of(self.program, shuffled, len(shuffled.cases) * size // n_cases).chunks
        batch = CaseBatch(grids, jax.device_put(chunks))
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
        """Return warnings if counting alone shows that the data do not determine the parameters."""
        program, data, layout = self.program, self.data, self.program.layout
        answered = layout.answered(data.codes) & (data.weights > 0)[data.cases, None]
        most, warnings = int(np.bincount(data.cases, answered.any(1)).max()), []
        n_classes, n_states = program.n_classes, program.n_states
        check = "lz.identifiability(fit) checks this."
        if layout.in_waves:
            return _few_waves(program, most, n_parameters)
        plain = "state" in program.outline.latents and not program.varies_by_row("class", "state")
        plain &= not (program.n_effects or program.n_traits or "class" in program.parents())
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
        n_patterns = layout.n_patterns ** min(most, 64)
        if n_parameters >= n_patterns and layout.covariates is None:
            warnings.append(
                f"The model has {n_parameters} parameters, but a case has only {n_patterns} "
                "patterns of answers, so it is not identified. Fit fewer classes or states."
            )
        if "situation_effects" in program.original.outline.derivations:
            labels = layout.nesting.situations
            known = data.situations + 1
            counts = np.array(
                [np.bincount(known, column, len(labels) + 1) for column in answered.T]
            )
            empty = np.argwhere(counts[:, 1:] == 0)
            if unasked := [(layout.items[item].name, labels[place]) for item, place in empty]:
                warnings.append(
                    f"These items have no answer in a situation, so their effects there are not "
                    f"identified, though they are counted as parameters: {listing(unasked)}."
                )
        return warnings


def _of_each_chunk(
    function: Callable[..., Any],
    program: SizedProgram,
    static: tuple,
    params: Params,
    chunks: tuple[Chunk, Any],
    grids: Any,
) -> Any:
    """Apply a `function` to the `Sums` of each of the `chunks`, which come with any modes."""
    sums = partial(Sums, program, params)
    return jax.lax.map(lambda one: function(sums(one[0], grids, one[1]), *static), chunks)


_compiled = jax.jit(_of_each_chunk, static_argnums=(0, 1, 2))
_interpreted = interpreted(_of_each_chunk, 3)


@partial(jax.jit, static_argnums=0)
def _draw(
    program: SizedProgram, params: Params, keys: Array, chunks: Chunk, grids: Grids, spacings: Any
) -> Params:
    def of_chunk(pair: tuple[Array, Chunk]) -> Params:
        return nested_posterior.draw(Sums(program, params, pair[1], grids), pair[0], spacings)

    return jax.lax.map(of_chunk, (keys, chunks))


def _few_waves(program: SizedModel, most: int, n_parameters: int) -> list[str]:
    layout, size = program.layout, program.n_effects // len(program.layout.sizes)
    if most <= size and isinstance(program.model, GrowthMixture) and layout.continuous.size:
        fault = f"{most} waves cannot tell {size} random coefficients from the noise"
    elif most < 3 and "state_probs" in program.dims and program.is_vetted:
        fault = f"{most} waves cannot tell classes of chains apart"
    elif (
        not (layout.nesting.for_states.names or layout.nesting.for_means.names)
        and layout.covariates is None
        and not layout.n_groups
        and n_parameters >= layout.n_patterns ** min(most, 64)
    ):
        fault = f"it has {n_parameters} parameters for fewer patterns of answers"
    else:
        return []
    return [f"The model may not be identified: {fault}. Fit a smaller one."]
