"""The public face that all models share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from latentzoo.data.messages import choice, listing, whole_number
from latentzoo.data.responses import Responses, as_responses
from latentzoo.models.family import BaseFamily, Family
from latentzoo.models.membership import WithCovariates
from latentzoo.models.programs import joint_program, marginal_program
from latentzoo.models.quadrature import Ladder


class Priors:
    """A frozen dataclass of positive hyperparameters."""

    def __post_init__(self: Any) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not isinstance(value, Real) or not 0 < float(value) < np.inf:
                raise ValueError(f"{field.name} must be a positive number, not {value!r}.")
            object.__setattr__(self, field.name, float(value))


def check_traits(n_traits: int, available: int, what: str) -> None:
    if n_traits >= available:
        raise ValueError(
            f"n_traits={n_traits} needs more than the {available} {what}. Ask for at most "
            f"{available - 1}."
        )


class Model(ABC):
    """A frozen dataclass that says which model to fit, whatever the data."""

    _numeric_kinds: ClassVar[tuple[str, ...]] = ()  # the items that it takes besides categorical
    _roles: ClassVar[tuple[str, ...]] = ("weights", "covariates")  # the other columns that it takes
    _nesting: ClassVar[dict[str, int]] = {}  # for settings whose values are lists, how deep

    def numpyro_model(
        self, responses: Any, *, marginal: bool = True, refine: int = 0
    ) -> Callable[[], None]:
        """The model as a NumPyro callable without arguments, for `MCMC`, `SVI` or `Predictive`.

        The site "responses" holds (row, item) codes: each answer's position among its item's
        levels, or its value if it is continuous. It is observed, except under `Predictive`.

        Args:
            responses: `Responses`, or any table that they accept.
            marginal: Sum over classes and integrate over traits. If false, they are the sample
                sites "class", marked for enumeration, and "traits" or "state"; or LLS's "scores".
            refine: How many steps finer than usual to make the quadrature.
        """
        return self._program(as_responses(responses), marginal, whole_number("refine", refine, 0))

    def _program(self, responses: Responses, marginal: bool, refine: int) -> Callable[[], None]:
        family = self._family_for(responses)
        assert isinstance(family, Family)
        if not marginal:
            return joint_program(family, responses)
        ladder = Ladder.for_family(family)
        return marginal_program(family, ladder.rule(ladder.standard + refine), responses)

    @abstractmethod
    def _family(self, responses: Responses) -> BaseFamily:
        """Size the model to the items, or say why it cannot take them."""

    def _sized(self, responses: Responses) -> BaseFamily:
        """The family, with any covariates on its classes."""
        family = self._family(responses)
        if isinstance(family, Family) and "covariates" in responses._roles:
            return WithCovariates.of(family, responses)
        return family

    @abstractmethod
    def _prior_lines(self) -> list[str]:
        """The priors, as formulas."""

    def _simplest(self) -> "Model":
        """One representative of all the settings that give this same model."""
        return self

    def _cautions(self, responses: Responses) -> list[str]:
        """Warnings about data that the model takes, but only just."""
        return []

    def _check_items(self, responses: Responses) -> None:
        name = type(self).__name__
        for role, frame in responses._roles.items():
            if role not in self._roles:
                raise ValueError(
                    f"{name} makes no use of {role}= ({listing(frame)}). Remove the argument, and "
                    "name the columns to model with items=[...]."
                )
        for item, column in zip(responses.items, responses._columns, strict=True):
            if not item.categorical and item.kind not in self._numeric_kinds:
                raise ValueError(
                    f"{name} takes no {item.kind} items, but column {item.name!r} is {item.kind} "
                    f"({listing(np.unique(column[~np.isnan(column)]), 3)}). Leave it out with "
                    "items=[...] (--exclude on the command line), cut it into levels, declare it "
                    "with nominal=[...], or fit a model that takes it, such as LCA. "
                    "If it holds the rows' weights, name it in weights=."
                )
        if all(len(item.levels) == 1 for item in responses.items):
            raise ValueError("Every item is constant, so there is nothing to model.")

    def _family_for(self, responses: Responses) -> BaseFamily:
        """Size the model to the data, or say why it cannot be fitted to them."""
        self._check_items(responses)
        family = self._sized(responses)
        if isinstance(family, WithCovariates):
            covariates = family.encode(responses._roles["covariates"])
            family.design.check_rank(covariates[responses._weights > 0], None)
        n_distinct = np.count_nonzero(responses._patterns.weights)
        if family.n_classes > n_distinct:
            raise ValueError(
                f"n_classes={family.n_classes} is more than the {n_distinct} distinct rows in the "
                f"data. Ask for at most {n_distinct} classes."
            )
        return family

    def _set_count(self, name: str, least: int, most: float = np.inf) -> None:
        count = whole_number(name, getattr(self, name), least)
        if count > most:
            raise ValueError(f"{name} can be at most {most}, not {count}.")
        object.__setattr__(self, name, count)

    def _set_flag(self, name: str, advice: str = "") -> None:
        if not isinstance(value := getattr(self, name), bool | np.bool_):
            raise ValueError(f"{name} must be True or False, not {value!r}.{advice}")
        object.__setattr__(self, name, bool(value))

    def _set_choice(self, name: str, choices: Sequence[str]) -> None:
        object.__setattr__(self, name, choice(name, getattr(self, name), choices))

    def _check_priors(self: Any, kind: type[Priors]) -> None:
        if not isinstance(self.priors, kind):
            raise TypeError(f"priors must be lz.{kind.__name__}(...), not {self.priors!r}.")

    def _shown(self, name: str) -> str:
        return repr(getattr(self, name))

    def __repr__(self: Any) -> str:
        shown = [
            f"{field.name}={self._shown(field.name)}"
            for field in fields(self)
            if field.init and getattr(self, field.name) != field.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def __str__(self) -> str:
        lines = [f"  {line}" for line in self._prior_lines()]
        return "\n".join([repr(self), "Priors, for the methods that give draws:", *lines])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self) if len(printer.stack) == 1 else repr(self))
