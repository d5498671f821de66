"""Latent transition analysis, or the latent Markov model, of Wiggins (1973).

A case starts in a state with probability weights[state], and from each wave to the next moves with
probability transitions[state, state2]. Given its state, a wave's items are independent, as in LCA.
Classes of cases may have chains of their own (van de Pol and Langeheine, 1990), and normal traits
may shift a case's answers at every wave, as a random intercept (Muthén and Asparouhov, 2022).
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from math import comb, prod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.layout import Layout
from latentzoo.backend.markov import MarkovChain
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.regression import Regression
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.messages import listing
from latentzoo.data.nesting import Design
from latentzoo.data.responses import Responses
from latentzoo.data.settings import check_covariates
from latentzoo.models.base import Units
from latentzoo.models.family import NO_CONTINUOUS_ITEM, Family
from latentzoo.models.lca import LCA, LCAPriors
from latentzoo.models.sites import Part, class_probabilities, each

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
    class_model: Any = None,
    n_traits: int = 0,
) -> None:
    """State latent transition analysis. The data's first two dimensions are (case, wave).

    The transitions are (any class, any step, state, next state). The parts sample the covariates'
    effects, the items' parameters as in LCA, and any classes' probabilities.
    """
    n_states, classes = transition_shape[-1], transition_shape[: bool(class_model)]
    of_first = dist.Dirichlet(np.full(n_states, priors.weight_concentration)).expand(classes)
    initial = numpyro.sample("state_probs" if classes else "weights", of_first.to_event())
    of_moves = dist.Dirichlet(np.full(n_states, priors.prob_concentration))
    transitions = numpyro.sample("transitions", of_moves.expand(transition_shape[:-1]).to_event())
    of_classes = class_model(covariates) if class_model else None
    on_first, on_moves, observe_answers = first_regression(), move_regression(), item_model()

    with numpyro.plate("case", len(answers)):
        member = (numpyro.sample("class", dist.Categorical(of_classes)),) if classes else ()
        step = (situation[:, 1:] - 1,) * (len(transition_shape) - len(classes) - 2)
        first = jnp.log(initial[member] + 1e-30)  # a constraint may rule a state or a move out
        moves = jnp.log(transitions[*(one[:, None] for one in member), *step] + 1e-30)
        if covariates is not None:
            later = covariates if transition_covariates is None else transition_covariates
            first += on_first(covariates[:, 0])
            moves += on_moves(later[:, 1:, None], np.arange(n_states))
        chain = MarkovChain(jax.nn.softmax(first), jax.nn.softmax(moves), answers.shape[1])
        of_traits = dist.Normal().expand([n_traits]).to_event()
        traits = numpyro.sample("random_effects", of_traits)[:, None] if n_traits else None
        observe_answers(answers, numpyro.sample("state", chain), traits)


@dataclass(frozen=True, repr=False)
class LatentTransition(Family):
    """States that follow a Markov chain over the waves of a panel.

    It takes `Responses` with `time`. Each distinct time is a wave, which a case may miss. The
    parameters are the first wave's `weights` (state), `transitions` (state, state2), and the
    states' `probs`, `means`, `variances` and `rates`, which are alike in all waves unless `ByTime`
    frees them. With one class of chains, the class that `predict` gives is the first state.

    Args:
        n_states: The number of states.
        transitions: "shared" by all the steps, or "free": they then have a first axis "to_time".
        n_classes: The number of classes of cases, each with a chain of its own. With several,
            `weights` are the classes', the first states have `state_probs` (class, state), and
            `transitions` get a first axis "class".
        n_traits: The number of random intercepts, at most 2. Each is standard normal, constant in
            time, and shifts the log odds, means or log rates by `slopes` (item, trait).
        variances: Of a continuous item within the states: "free", or "shared" by them.
        initial_covariates: Those of the first state and of any class, at a case's first row.
        transition_covariates: Those of the transitions, at the wave that is reached, with effects
            for each state that is left. A covariate that neither setting names acts on both.
        priors: `lz.LCAPriors`, whose `prob_concentration` serves the transitions too; or a mapping
            from parameters to distributions or functions.
        constraints: See `constrain`.

    Example:
        >>> waves = {"early": list(votes.columns[:4]), "late": list(votes.columns[4:8])}
        >>> panel = lz.Responses(votes.iloc[:, :8], time=waves)
        >>> lz.fit(lz.LatentTransition(2), panel, starts=2).params["transitions"]
        >>> stayers = lz.Fixed("transitions", np.eye(2), class_=1)
        >>> lz.LatentTransition(2, n_classes=2).constrain(stayers)
    """

    n_states: int
    transitions: str = "shared"
    _: KW_ONLY
    n_classes: int = 1
    n_traits: int = 0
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
        on_first, on_moves, _ = self._regressions(layout)
        keywords = {
            "transition_shape": self._transition_shape(layout),
            "priors": self._hyperparameters,
            "first_regression": on_first.sample,
            "move_regression": on_moves.sample,
            "item_model": partial(self._item_model, layout),
        }
        keywords |= {"class_model": self._class_model} if self.n_classes > 1 else {}
        return keywords | ({"n_traits": self.n_traits} if self.n_traits else {})

    def _class_model(self, covariates: Array | None) -> Array:
        """Sample the classes' weights and effects, and return each case's probabilities."""
        concentrations = np.full(self.n_classes, self._hyperparameters.weight_concentration)
        weights = numpyro.sample("weights", dist.Dirichlet(concentrations))
        at_first = covariates[:, 0] if covariates is not None and covariates.shape[-1] else None
        return class_probabilities(weights, at_first)

    def _item_model(self, layout: Layout) -> Callable[..., None]:
        """Sample the items' parameters, and return the function that observes the answers given the
        states and any traits. These shift the log odds of each level against the one below."""
        observe_answers = self._within._item_model(layout)
        if not self.n_traits:
            return observe_answers
        of_slopes = dist.Normal(0, self._hyperparameters.logit_scale)
        slopes = numpyro.sample("slopes", each(of_slopes, len(layout.sizes), self.n_traits))
        scores = np.where(layout.is_measured[:, None], 1, np.arange(max(layout.sizes)))
        return lambda answers, state, traits: observe_answers(
            answers, state, None, (traits @ slopes.T)[..., None] * scores
        )

    def __post_init__(self) -> None:
        self._set_count("n_states", 1)
        self._set_count("n_classes", 1)
        self._set_count("n_traits", 0, 2)
        if self.n_states == 1 < self.n_classes:
            raise ValueError("Classes differ in their chains, so n_classes needs 2 or more states.")
        self._set_choice("transitions", ("shared", "free"))
        self._set_choice("variances", ("free", "shared"))
        for name in _COVARIATES:
            self._set_names(name)
        self._set_priors()

    @property
    def _within(self) -> LCA:
        """Return the model of one wave."""
        return LCA(self.n_states, variances=self.variances, priors=self._hyperparameters)

    def _transition_shape(self, layout: Layout) -> tuple[int, ...]:
        steps = ((layout.n_situations or 2) - 1,) * (self.transitions == "free")
        return (self.n_classes,) * (self.n_classes > 1) + (*steps, self.n_states, self.n_states)

    def _regressions(self, layout: Layout) -> tuple[Regression, ...]:
        """Return the regressions for the log odds of the first state, the moves and the class."""
        size, has_classes = self.n_states, self.n_classes > 1
        first, later = (n * (size > 1) for _, n in layout.n_covariates)
        on_logits = partial(Regression, n_terms=size, relative=True)
        return (
            on_logits("initial_" if has_classes else "class_", "", "state", 1, n_covariates=first),
            on_logits("transition_", "state", "state2", size, n_covariates=later, own_slopes=True),
            Regression.on_classes(self.n_classes, first * has_classes),
        )

    def _layout(self, responses: Responses) -> Layout:
        if len(responses._roles.keys() & {"time", "situation"}) != 1:
            raise ValueError(
                "LatentTransition needs the waves, in one argument: lz.Responses(frame, case=..., "
                "time='column'), or for a wide table time={1: [columns], 2: [columns]}."
            )
        if self.n_traits and (nominal := [i.name for i in responses.items if i.kind == "nominal"]):
            raise ValueError(
                f"A random intercept shifts levels in their order, and {listing(nominal)} have "
                "none. Give it in lz.Responses(frame, ordinal={...}), or leave them out."
            )
        named = [check_covariates(responses, name, getattr(self, name)) for name in _COVARIATES]
        both = tuple(n for n in responses._roles.get("covariates", ()) if n not in sum(named, ()))
        design = Design.of(responses, [named[0] + both, named[1] + both, ()], True, True)
        design = design._replace(by_first_wave=True)
        design.check_waves(responses)
        widths = (len(coding.labels) for coding in (design.for_classes, design.for_states))
        n_covariates = tuple(zip(("class_covariates", "state_covariates"), widths, strict=True))
        sizes = {"n_covariates": n_covariates, "n_situations": len(design.situations)}
        if self.n_traits:  # the grid is finer for a long series; most waves add little to the trait
            sizes["case_size"] = 2 ** max(round(np.log2(len(design.situations) / 4)), 0)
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
        classes = ("class",) * (self.n_classes > 1)
        steps = ("to_time",) * (self.transitions == "free")
        dims |= {"weights": classes, "state_probs": ("class", "state")} if classes else {}
        dims |= {"transitions": (*classes, *steps, "state", "state2")}
        dims |= {"slopes": ("item", "trait")} if self.n_traits else {}
        return dims | {n: axes for one in self._regressions(layout) for n, axes in one.dims.items()}

    def _labels(self, layout: Layout) -> dict[str, Any]:
        design = layout.nesting
        return self._within._labels(layout) | {
            **dict.fromkeys(("state", "state2"), range(self.n_states)),
            "time": design.situations,
            "to_time": design.situations[1:],
            "trait": range(self.n_traits),
            **dict.fromkeys(("class_covariate", "initial_covariate"), design.for_classes.labels),
            "transition_covariate": design.for_states.labels,
        }

    def _units(self, layout: Layout) -> Units:
        design = layout.nesting
        return self._within._units(layout) | {
            "initial_covariate_effects": (0, 1 / design.for_classes.spreads[:, None]),
            "transition_covariate_effects": (0, 1 / design.for_states.spreads[:, None]),
            "slopes": (0, layout.standardisation[1, :, None]),
        }

    def _settled(self, layout: Layout) -> Params:
        """Return slopes of 0 for any items that everybody answered alike."""
        constant = ((np.array(layout.sizes) == 1) & ~layout.is_measured)[:, None]
        return {"slopes": np.where(constant, 0, np.nan)} if self.n_traits and constant.any() else {}

    def _constants(self, n_classes: int) -> list[str]:
        return ["weights", "transitions"] * (n_classes == 1)

    def _count(self, layout: Layout) -> tuple[int, int] | None:
        if self.n_traits > 1 and self._is_chosen("slopes"):
            return None  # constraints may or may not fix the traits' rotation
        of_moves = prod(self._transition_shape(layout)[:-1]) * (self.n_states - 1)
        total = self._within._count(layout)[0] + sum(r.n_effects for r in self._regressions(layout))
        total += of_moves + (self.n_classes - 1) * self.n_states
        total += len(layout.sizes) * self.n_traits - comb(self.n_traits, 2)
        return total, (of_moves // self.n_classes + self.n_states - 1) * (self.n_classes > 1)

    @property
    def _exchangeable(self) -> tuple[tuple[str, ...], ...]:
        return (("state", "state2"), ("class",))[: 1 + (self.n_classes > 1)]
