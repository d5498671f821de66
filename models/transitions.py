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

from latentzoo.backend.layout import Layout
from latentzoo.backend.markov import MarkovChain
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.regression import Regression
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.frames import as_names
from latentzoo.data.messages import listing
from latentzoo.data.nesting import Design
from latentzoo.data.responses import Responses
from latentzoo.data.settings import check_covariates
from latentzoo.models.base import Units
from latentzoo.models.family import NO_CONTINUOUS_ITEM, Family
from latentzoo.models.lca import LCA, LCAPriors
from latentzoo.models.sites import Part

_COVARIATES = ("initial_covariates", "transition_covariates")


def latent_transition(
    answers: Array,
    situation: Array,
    covariates: Any = None,
    transition_covariates: Any = None,
    *,
    transition_shape: tuple[int, ...],
    priors: Any,
    first_regression: Part,
    move_regression: Part,
    item_model: Part,
) -> None:
    """State latent transition analysis. The data's first two dimensions are (case, wave).

    The transitions are (state, next state), with a leading dimension if they differ by step. The
    regressions sample the covariates' effects on the first state and on the moves, and
    `item_model` returns the function that observes a state's answers, as in latent class analysis.
    """
    *steps, n_states, _ = transition_shape
    of_weights = dist.Dirichlet(np.full(n_states, priors.weight_concentration))
    weights = numpyro.sample("weights", of_weights)
    of_moves = dist.Dirichlet(np.full(n_states, priors.prob_concentration))
    transitions = numpyro.sample("transitions", of_moves.expand([*steps, n_states]).to_event())
    on_first, on_moves = first_regression(), move_regression()
    observe_answers = item_model()

    with numpyro.plate("case", len(answers)):
        first = jnp.log(weights + 1e-30)  # a constraint may rule a state or a move out
        moves = jnp.log((transitions[situation[:, 1:] - 1] if steps else transitions) + 1e-30)
        if covariates is not None:
            later = covariates if transition_covariates is None else transition_covariates
            first += on_first(covariates[:, 0])
            moves += on_moves(later[:, 1:, None], np.arange(n_states))
        chain = MarkovChain(jax.nn.softmax(first), jax.nn.softmax(moves), answers.shape[1])
        observe_answers(answers, numpyro.sample("state", chain), None)


@dataclass(frozen=True, repr=False)
class LatentTransition(Family):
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
    _beyond_the_function: ClassVar = _COVARIATES

    function = staticmethod(latent_transition)

    def program(  # type: ignore[override]
        self,
        answers: Array,
        layout: Layout,
        situation: Array,
        previous: Any = None,
        class_covariates: Any = None,
        state_covariates: Any = None,
    ) -> None:
        """Run the model's `function`. The chain draws every state, so `previous` is not needed."""
        data = answers, situation, class_covariates, state_covariates
        type(self).function(*data, **self._keywords(layout))

    def _keywords(self, layout: Layout) -> dict[str, Any]:
        on_first, on_moves = self._regressions(layout)
        return {
            "transition_shape": (*self._steps(layout), self.n_states, self.n_states),
            "priors": self._hyperparameters,
            "first_regression": on_first.sample,
            "move_regression": on_moves.sample,
            "item_model": partial(self._within._item_model, layout),
        }

    def __post_init__(self) -> None:
        self._set_count("n_states", 1)
        self._set_choice("transitions", ("shared", "free"))
        self._set_choice("variances", ("free", "shared"))
        for name in _COVARIATES:
            object.__setattr__(self, name, as_names(getattr(self, name)))
        self._set_priors()

    @property
    def _within(self) -> LCA:
        """Return the model of one wave."""
        return LCA(self.n_states, variances=self.variances, priors=self._hyperparameters)

    def _steps(self, layout: Layout) -> tuple[int, ...]:
        """Return the leading shape of `transitions`: (step,) if they are free, or else ()."""
        return ((layout.n_situations or 2) - 1,) * (self.transitions == "free")

    def _regressions(self, layout: Layout) -> tuple[Regression, Regression]:
        """Return the regressions for the log odds of the first state and of the transitions."""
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
        named = [check_covariates(responses, name, getattr(self, name)) for name in _COVARIATES]
        both = tuple(n for n in responses._roles.get("covariates", ()) if n not in sum(named, ()))
        design = Design.of(responses, [named[0] + both, named[1] + both, ()], True, True)
        design = design._replace(by_first_wave=True)
        design.check_waves(responses)
        widths = (len(coding.labels) for coding in (design.for_classes, design.for_states))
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
        dims = {name: ("state", *dims[1:]) for name, dims in self._within._dims(layout).items()}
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
        factors = 1 / layout.nesting.for_states.spreads[:, None]
        return self._within._units(layout) | {"transition_covariate_effects": (0, factors)}

    def _constants(self, n_classes: int) -> list[str]:
        return ["weights", "transitions"] * (n_classes == 1)

    def _count(self, layout: Layout) -> tuple[int, int]:
        total = self._within._count(layout)[0] + sum(r.n_effects for r in self._regressions(layout))
        return total + (sum(self._steps(layout)) or 1) * self.n_states * (self.n_states - 1), 0

    @property
    def _exchangeable(self) -> tuple[tuple[str, ...], ...]:
        return (("state", "state2"),)
