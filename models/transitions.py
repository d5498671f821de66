"""Latent transition analysis, or the latent Markov model, of Wiggins (1973).

A case starts in a state with probability weights[state], and from each wave to the next moves with
probability transitions[state, state2]. Given its state, a wave's items are independent, as in LCA.
"""

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from latentzoo.backend.coding import Params, at_least, take
from latentzoo.backend.layout import Layout
from latentzoo.backend.markov import MarkovChain
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.ranges import Range
from latentzoo.backend.parameters.regression import Regression
from latentzoo.backend.parameters.sized import EFFECT_SCALE, EFFECTS, SizedModel
from latentzoo.data.frames import as_names
from latentzoo.data.messages import listing
from latentzoo.data.nesting import Design
from latentzoo.data.responses import Responses
from latentzoo.data.settings import check_covariates
from latentzoo.models.base import NO_CONTINUOUS_ITEM, Model, Units
from latentzoo.models.lca import LCA, LCAPriors
from latentzoo.models.sites import each, observe, sample_levels

_COVARIATES = ("initial_covariates", "transition_covariates")


@dataclass(frozen=True, repr=False)
class LatentTransition(Model):
    """States that follow a Markov chain over the waves of a panel.

    It takes `Responses` with `time`. Each distinct time is a wave, which a case may miss. The
    parameters are the first wave's `weights` (state), `transitions` (state, state2), and the
    states' `probs`, `means`, `variances` and `rates`, which are alike in all waves unless `ByTime`
    frees them. A case's class is its first state.

    Args:
        n_states: The number of states.
        transitions: "shared" by all the steps, or "free": they then have a first axis "to_time".
        variances: Of a continuous item within the states: "free", or "shared" by them.
        initial_covariates: Those of the first state, at a case's first row.
        transition_covariates: Those of the transitions, at the wave that is reached, with effects
            for each state that is left. A covariate that neither setting names acts on both.
        priors: `lz.LCAPriors`, whose `prob_concentration` serves the transitions too; or a mapping
            from parameters to distributions or functions.
        constraints: See `constrain`.

    Example:
        >>> waves = {"early": list(votes.columns[:4]), "late": list(votes.columns[4:8])}
        >>> panel = lz.Responses(votes.iloc[:, :8], time=waves)
        >>> lz.fit(lz.LatentTransition(2), panel, starts=2).params["transitions"]
    """

    n_states: int
    transitions: str = "shared"
    _: KW_ONLY
    variances: str = "free"
    initial_covariates: tuple[Hashable, ...] = ()
    transition_covariates: tuple[Hashable, ...] = ()
    priors: LCAPriors | Mapping[str, Any] = LCAPriors()

    _numeric_kinds: ClassVar = ("continuous", "count")
    _roles: ClassVar = ("weights", "covariates", "group", "case", "time", "situation")
    _nesting: ClassVar = dict.fromkeys(_COVARIATES, 1)
    _by_time_allowed: ClassVar = ("probs", "means", "variances", "rates")
    _built_in: ClassVar = True

    def program(
        self,
        answers: Array,
        layout: Layout,
        situation: Array,
        class_covariates: Array,
        state_covariates: Array,
    ) -> None:
        """The model. `answers` and the side data lead with the axes (case, wave), and `situation`
        numbers the waves from 0."""
        priors, n_states, items = self._hyperparameters, self.n_states, self._within._items(layout)
        on_first, on_moves = self._regressions(layout)
        weights = numpyro.sample(
            "weights", dist.Dirichlet(np.full(n_states, priors.weight_concentration))
        )
        of_moves = dist.Dirichlet(np.full(n_states, priors.prob_concentration))
        transitions = numpyro.sample("transitions", each(of_moves, *self._steps(layout), n_states))
        effects = on_first.sample(EFFECT_SCALE) | on_moves.sample(EFFECT_SCALE)
        probs = sample_levels(
            "probs", items.coding, items.nominal, n_states, priors.prob_concentration
        )
        probs = numpyro.deterministic("probs", probs)
        n_continuous, n_sets = len(layout.continuous), 1 if self.variances == "shared" else n_states
        of_means = dist.Normal(0, priors.mean_scale)
        means = numpyro.sample("means", each(of_means, n_states, n_continuous))
        of_variances = dist.InverseGamma(priors.noise_shape, priors.noise_rate)
        variances = numpyro.sample("variances", each(of_variances, n_sets, n_continuous))
        of_rates = dist.LogNormal(0, priors.log_rate_scale)
        rates = numpyro.sample("rates", each(of_rates, n_states, len(layout.counts)))

        with numpyro.plate("case", len(answers)):
            first = _log(weights) + on_first.predict(effects, 0, -1, class_covariates[:, 0])
            moves = _log(transitions[situation[:, 1:] - 1] if self._steps(layout) else transitions)
            moves += on_moves.predict(
                effects, np.arange(n_states), -1, state_covariates[:, 1:, None]
            )
            chain = MarkovChain(jax.nn.softmax(first), jax.nn.softmax(moves), answers.shape[1])
            state = numpyro.sample("state", chain)
            if len(layout.varying):
                by_item = take(items.coding.by_item(probs, 0.0), items.coding.varying, -2)
                levels = dist.Categorical(by_item[state])
                observe("categorical", levels.to_event(1), answers, layout.varying)
            if n_continuous:
                normal = dist.Normal(means[state], jnp.sqrt(variances[state % n_sets]))
                observe("continuous", normal.to_event(1), answers, layout.continuous)
            if len(layout.counts):
                observe("counts", dist.Poisson(rates[state]).to_event(1), answers, layout.counts)

    def __post_init__(self) -> None:
        self._set_count("n_states", 1)
        self._set_choice("transitions", ("shared", "free"))
        self._set_choice("variances", ("free", "shared"))
        for name in _COVARIATES:
            object.__setattr__(self, name, as_names(getattr(self, name)))
        self._set_priors()

    @property
    def _within(self) -> LCA:
        """The model of one wave."""
        return LCA(self.n_states, variances=self.variances, priors=self._hyperparameters)

    def _steps(self, layout: Layout) -> tuple[int, ...]:
        """The leading shape of `transitions`: (step,) if they are free, or else ()."""
        return ((layout.n_situations or 2) - 1,) * (self.transitions == "free")

    def _regressions(self, layout: Layout) -> tuple[Regression, Regression]:
        """On the log odds of the first state, and on those of the transitions."""
        size = self.n_states
        first, later = (n * (size > 1) for _, n in layout.n_covariates)
        on_logits = partial(Regression, n_terms=size, relative=True)
        return (
            on_logits("class_", "", "state", 1, n_covariates=first),
            on_logits("transition_", "state", "state2", size, n_covariates=later, own_slopes=True),
        )

    def _layout(self, responses: Responses) -> Layout:
        if len(responses._roles.keys() & {"time", "situation"}) != 1:
            raise ValueError(
                "LatentTransition needs the waves, in one argument: lz.Responses(frame, case=..., "
                "time='column'), or for a wide table time={1: [columns], 2: [columns]}."
            )
        named = [getattr(self, setting) for setting in _COVARIATES]
        for setting, names in zip(_COVARIATES, named, strict=True):
            check_covariates(responses, setting, names)
        both = tuple(n for n in responses._roles.get("covariates", ()) if n not in sum(named, ()))
        design = Design.of(responses, [named[0] + both, named[1] + both, ()], True, True)
        design = design._replace(by_first_wave=True)
        design.check_waves(responses)
        widths = (len(own.labels) for own in (design.for_classes, design.for_states))
        n_covariates = tuple(zip(("class_covariates", "state_covariates"), widths, strict=True))
        sizes = {"n_covariates": n_covariates, "n_situations": len(design.situations)}
        return Layout.of(responses, design=design, in_waves=True, **sizes)

    def _idle_settings(self, layout: Layout) -> dict[str, str]:
        return {} if layout.continuous.size else {"variances": NO_CONTINUOUS_ITEM}

    def _warnings(self, program: SizedModel, responses: Responses) -> list[str]:
        times = program.layout.nesting.situations
        uneven = times.dtype.kind in "iuf" and not np.allclose(np.diff(times, 2), 0)
        note = (
            f"The times {listing(times)} are unevenly spaced, but every step has the same "
            "transitions. Consider transitions='free'."
        )
        shared = self.transitions == "shared"
        return super()._warnings(program, responses) + [note] * (uneven and shared)

    def _example_side(self) -> dict[str, Any]:
        widths = ("class_covariates", 1), ("state_covariates", 1)
        return {"n_covariates": widths, "n_situations": 2}

    def _dims(self, layout: Layout) -> Dims:
        dims = {name: ("state", *own[1:]) for name, own in self._within._dims(layout).items()}
        steps = ("to_time",) * (self.transitions == "free")
        on_first, on_moves = self._regressions(layout)
        return dims | {"transitions": (*steps, "state", "state2")} | on_first.dims | on_moves.dims

    def _labels(self, layout: Layout) -> dict[str, Any]:
        design = layout.nesting
        return self._within._labels(layout) | {
            **dict.fromkeys(("state", "state2"), range(self.n_states)),
            "time": design.situations,
            "to_time": design.situations[1:],
            "class_covariate": design.for_classes.labels,
            "transition_covariate": design.for_states.labels,
        }

    def _units(self, layout: Layout) -> Units:
        return self._within._units(layout) | {
            EFFECTS: (0, 1 / layout.nesting.for_classes.spreads[:, None]),
            "transition_covariate_effects": (0, 1 / layout.nesting.for_states.spreads[:, None]),
        }

    def _sample_sites(self, layout: Layout, params: Params) -> Params:
        first, moves = (own.sample_sites(params) for own in self._regressions(layout))
        return self._within._sample_sites(layout, params) | first | moves

    def _ranges(self, layout: Layout) -> dict[str, Range | None]:
        first, moves = (own.ranges(EFFECT_SCALE) for own in self._regressions(layout))
        return self._within._ranges(layout) | first | moves

    def _constants(self, n_classes: int) -> list[str]:
        return ["weights", "transitions"] * (n_classes == 1)

    def _count(self, layout: Layout) -> tuple[int, int]:
        total = self._within._count(layout)[0] + sum(r.n_effects for r in self._regressions(layout))
        return total + (sum(self._steps(layout)) or 1) * self.n_states * (self.n_states - 1), 0

    @property
    def _exchangeable(self) -> tuple[tuple[str, ...], ...]:
        return (("state", "state2"),)


def _log(probs: Array) -> Array:
    """A constraint may rule a state or a move out."""
    return jnp.log(at_least(probs, 1e-30))
