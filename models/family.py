"""What our families share: each is a NumPyro function, and settings that are passed to it."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array

from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters.axes import Dims, guessed
from latentzoo.backend.parameters.priors import PriorMap
from latentzoo.backend.parameters.sized import EFFECTS, TRAIT_EFFECTS, SizedModel
from latentzoo.data.frames import as_names
from latentzoo.data.messages import choice, listing, whole_number
from latentzoo.data.responses import Responses, as_responses
from latentzoo.models.base import Model, Names, Units
from latentzoo.models.program import Program

NO_CONTINUOUS_ITEM = (
    "no item is continuous. Whole numbers are read as categories, unless they are named in "
    "lz.Responses(frame, continuous=[...])."
)


class Family(Model):
    """The base of our own models. Each `function` has a site "weights", and priors meant for
    standardised continuous items and covariates. A subclass may replace the function."""

    function: ClassVar[Callable[..., None]]

    _skips_constants: ClassVar = True
    _beyond_the_function: ClassVar[Names] = ()  # settings that `as_program` cannot carry over

    def program(
        self, answers: Array, layout: Layout, covariates: Any = None, trait_covariates: Any = None
    ) -> None:
        """Run the model's `function` on the data, with the arguments that its settings give."""
        side = {} if trait_covariates is None else {"trait_covariates": trait_covariates}
        type(self).function(answers, covariates, **side, **self._keywords(layout))

    def as_program(self, data: Any, function: Callable[..., None] | None = None) -> Program:
        """Make a `Program` of this model's `function`, or of your own copy of it.

        Args:
            data: `Responses`, or any table that they accept. The program is for these items and
                covariates, which it takes in their own units.
            function: A function with the same arguments, such as an edited copy of the one that
                `inspect.getsource(lz.LCA.function)` shows.

        Returns:
            A `Program`, with this model's settings and the names and labels of its axes.

        Example:
            >>> lz.fit(lz.LCA(2).as_program(votes), votes).log_likelihood
        """
        responses = as_responses(data)
        program = self._checked(responses).base
        self._check_as_program(program, responses)
        dims = {
            name: program.dims[name]
            for name, site in program.outline.parameters.items()
            if name in program.dims and site.shape == program.full_shape(name)
            if "response" not in program.dims[name] or not program.layout.measured.size
        }
        coords = {dim: program.labels[dim] for axes in dims.values() for dim in axes}
        keywords = self._keywords(replace(program.layout, time_centre=0.0))
        return Program(partial(function or type(self).function, **keywords), dims, coords)

    def _check_as_program(self, program: SizedModel, responses: Responses) -> None:
        """Refuse settings that act outside the function, which a `Program` would then lose."""
        names = ("constraints", *self._beyond_the_function)
        lost = [f"{name}=" for name in names if self._is_set(name)]
        if isinstance(self.priors, PriorMap):
            lost.append("a mapping in priors=")
        if program.layout.is_nested and not responses._roles.keys() & {"time", "situation"}:
            lost.append("data without time= or situation=")
        if "scores" in program.outline.latents:
            raise ValueError("The site 'scores' is Dirichlet, which no Program can integrate out.")
        if lost:
            raise ValueError(
                f"as_program cannot carry over {listing(lost)}. A subclass keeps everything: "
                f"class Mine(lz.{self._family().__name__}): function = staticmethod(my_copy)."
            )

    @abstractmethod
    def _keywords(self, layout: Layout) -> dict[str, Any]:
        """Return the keyword arguments of the `function`, for data of this `layout`."""

    @classmethod
    def _family(cls) -> Any:
        """Return this class or, for a user's subclass, the one of ours that it extends."""
        return next(kind for kind in cls.__mro__ if kind.__module__.startswith("latentzoo."))

    def _as_family(self) -> Model:
        if type(self) is (family := self._family()):
            return self
        return family(**{one.name: getattr(self, one.name) for one in fields(family) if one.init})

    @property
    def _is_vetted(self) -> bool:
        kind, family = type(self), self._family()
        return kind.program is family.program and kind.function is family.function

    # The data.

    def _check(self, program: SizedModel, responses: Responses) -> None:
        """Run the base class's checks, and also refuse collinear covariates."""
        super()._check(program, responses)
        layout, patterns = program.layout, responses._patterns
        for name, coding in layout.codings.items():
            side = {n: v[patterns.weights > 0] for n, v in layout.side_data(patterns).items()}
            coding.check_rank(side[name], side.get("group") if name != "covariates" else None)
        if not layout.is_nested:
            return
        design, data = layout.nesting, layout.nest(responses)
        counted = data.weights > 0
        rows = counted[data.cases]
        design.for_classes.check_rank(data.class_covariates[counted], None)
        for coding, values, effects in [
            (design.for_states, data.state_covariates, "state_situation_effects"),
            (design.for_means, data.mean_covariates, "situation_effects"),
        ]:
            situations = data.situations[rows] if effects in program.dims else None
            coding.check_rank(values[rows], situations)

    def _warnings(self, program: SizedModel, responses: Responses) -> list[str]:
        layout = program.layout
        notes = [
            f"{name}={self._shown(name)} has no effect, since {reason}"
            for name, reason in self._idle_settings(layout).items()
            if self._is_set(name)
        ]
        if program.n_classes > 1:
            return notes
        if layout.covariates is not None and not layout.direct_effects:
            advice = " To regress the traits on them, name them in trait_covariates=."
            notes.append(
                f"The covariates {listing(layout.covariates.names)} have no effect, since there is "
                f"only one class.{advice if hasattr(self, 'trait_covariates') else ''}"
            )
        if layout.is_nested and (names := listing(layout.nesting.for_classes.names)):
            notes.append(f"The covariates {names} have no effect, since there is one class.")
        return notes

    def _idle_settings(self, layout: Layout) -> dict[str, str]:
        """Return the settings that can have no effect on these data, each with the reason."""
        return {}

    # The parameters. A family reports those in its `_dims`, and not the sites behind them.

    def _all_dims(self, program: SizedModel) -> Dims:
        """Return `_dims`, plus covariates' effects and sites from a user's priors or subclass."""
        dims = self._dims(program.layout)
        if program.layout.covariates is not None:
            dims[EFFECTS] = ("class_covariate", "class")
        if program.layout.trait_covariates is not None:
            dims[TRAIT_EFFECTS] = ("class", "trait_covariate", "trait")
        shapes = {name: site.shape for name, site in program.outline.parameters.items()}
        dropped = program.original.outline.parameters.keys() - shapes.keys()
        dims = {name: axes for name, axes in dims.items() if self._is_vetted or name not in dropped}
        like = {name: dims[name] for name in program.replaced if name in dims and name in shapes}
        return dims | {name: guessed(name, shapes, like) for name in program.hyperparameters}

    def _parameters(self, program: SizedModel) -> list[str]:
        return [name for name in program.dims if name in program.outline.parameters]

    def _has_standard_form(self, program: SizedModel) -> bool:
        return True

    def _site_labels(self, program: SizedModel) -> dict[str, Any]:
        return {}

    def _shares(self, program: SizedModel, params: Params, role: str) -> AnyArray:
        params = program.pooled(params)
        if role == "state" and "state_probs" in params:
            return (params["weights"][..., None] * params["state_probs"]).sum(-2)
        return params["weights"]

    def _units(self, layout: Layout) -> Units:
        """Return the (shift, multiplier) that unstandardises the covariates' effects."""
        coding = layout.nesting.for_classes if layout.is_nested else layout.covariates
        codings = {EFFECTS: coding, TRAIT_EFFECTS: layout.trait_covariates}
        return {name: (0, 1 / one.spreads[:, None]) for name, one in codings.items() if one}

    def _constants(self, n_classes: int) -> list[str]:
        return ["weights", EFFECTS] if n_classes == 1 else []

    # The settings.

    def _is_set(self: Any, name: str) -> bool:
        """Return whether a setting differs from its default."""
        return getattr(self, name) != self.__dataclass_fields__[name].default

    def _is_chosen(self, *names: str) -> bool:
        """Return whether the user's priors or constraints name any of these parameters."""
        named = {c.parameter for c in self.constraints}
        named.update(self.priors if isinstance(self.priors, PriorMap) else ())
        return not named.isdisjoint(names)

    @property
    def _hyperparameters(self) -> Any:
        """Return the family's `Priors` object; the default one if `priors=` is a mapping."""
        return type(self).priors if isinstance(self.priors, PriorMap) else self.priors

    def _set_count(self, name: str, least: int, most: float = np.inf) -> None:
        count = whole_number(name, getattr(self, name), least)
        if count > most:
            raise ValueError(f"{name} can be at most {most}, not {count}.")
        object.__setattr__(self, name, count)

    def _set_flag(self, name: str, advice: str = "") -> None:
        if not isinstance(value := getattr(self, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False, not {value!r}.{advice}")
        object.__setattr__(self, name, bool(value))

    def _set_names(self, name: str) -> None:
        object.__setattr__(self, name, as_names(getattr(self, name)))

    def _set_choice(self, name: str, choices: Sequence[str]) -> None:
        object.__setattr__(self, name, choice(name, getattr(self, name), choices))

    def _set_priors(self) -> None:
        self._set_constraints()
        kind = type(type(self).priors)
        if isinstance(self.priors, Mapping):
            object.__setattr__(self, "priors", PriorMap(self.priors) or kind())
        elif not isinstance(self.priors, kind):
            raise TypeError(
                f"priors must be lz.{kind.__name__}(...), or a mapping from parameters to NumPyro "
                f"distributions, not {self.priors!r}."
            )

    def __str__(self) -> str:
        note = "\n  The model's own priors are for standardised measurements and covariates."
        text, has_units = super().__str__(), self._numeric_kinds or "covariates" in self._roles
        return text + note if has_units and text != repr(self) else text


def check_traits(n_traits: int, available: int, what: str) -> None:
    if n_traits >= available:
        raise ValueError(
            f"n_traits={n_traits} needs more than the {available} {what}. Ask for at most "
            f"{available - 1}."
        )
