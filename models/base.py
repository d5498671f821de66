"""What all models share, our families and users' programs alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from latentzoo.backend import numpyro_models
from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.interpreter import IS_TESTED
from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters import axes
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.constrained import TRAIT_PRIORS, constrained
from latentzoo.backend.parameters.constraints import Constraint
from latentzoo.backend.parameters.formulas import prior_formulas
from latentzoo.backend.parameters.priors import NotSaved, PriorMap
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.quadrature import check_combinations
from latentzoo.backend.reading.safeguards import check_fast_routes, check_support
from latentzoo.data.items import is_negative
from latentzoo.data.messages import listing, whole_number
from latentzoo.data.responses import Responses, as_responses
from latentzoo.data.roles import DESIGN_ROLES

Names = tuple[str, ...]
Units = dict[str, tuple[Any, Any]]


@dataclass(frozen=True, kw_only=True, repr=False)
class _Constrained:
    constraints: tuple[Constraint, ...] = ()


class Model(_Constrained, ABC):
    """A frozen dataclass that says which model to fit, whatever the data.

    Only `program` is required. The other methods name, convert and count its parameters.
    """

    priors: Any = None

    # The kinds of non-categorical item that the model accepts, and the roles of other columns.
    _numeric_kinds: ClassVar[Names] = ()
    _roles: ClassVar[Names] = ("weights", "covariates", "group", "known_class")
    _nesting: ClassVar[dict[str, int]] = {}  # for `grid`: how many lists deep a setting's value is
    _estimated_besides: ClassVar[Names] = ()  # parameters that a method estimates without a site
    _ambiguous_sites: ClassVar[Names] = ()  # sites whose sign or order the parameters leave open
    _relative: ClassVar[Names] = ()  # parameters of which only differences matter
    _oblique: ClassVar[bool] = False  # whether the slopes can absorb any linear map of the traits
    _anchors: ClassVar[tuple[Names, ...]] = ()  # parameters that set the traits' origin, then scale
    _by_time_allowed: ClassVar[Names] = ()  # parameters that `ByTime` may free
    _follow_weights: ClassVar[Names] = ()  # derived quantities that differ where the weights do
    _skips_constants: ClassVar[bool] = False  # whether the likelihood omits constant items

    @abstractmethod
    def program(self, *args: Any, **kwargs: Any) -> None:
        """State the model in NumPyro. It takes `answers`, their `Layout`, and any side data by
        name."""

    def constrain(self, *constraints: Constraint) -> Self:
        """This model with further constraints on its parameters.

        Their labels are checked when it is fitted. The number of parameters, the standard errors
        and the relabelling of classes all follow them.

        Args:
            *constraints: Any of `Fixed`, `Equal`, `ByGroup` and `ByTime`.

        Returns:
            A new model.

        Example:
            >>> model = lz.LTA(1).constrain(lz.Equal("slopes", item=["crime", "immigration"]))
            >>> lz.fit(model, votes).n_parameters
        """
        return replace(self, constraints=(*self.constraints, *constraints))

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

        Returns:
            A function that runs the program on these data.

        Example:
            >>> model = lz.LCA(2).numpyro_model(votes)
            >>> mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=200)
        """
        responses = self._counted(as_responses(responses))
        refine = whole_number("refine", refine, 0)
        program = self._checked(responses)
        return numpyro_models.with_data(program, responses, marginal, refine)

    # The data.

    def _layout(self, responses: Responses) -> Layout:
        """Return the layout of the items and the side data, or refuse data that do not suit."""
        return Layout.of(responses).in_own_units()

    def _check(self, program: SizedModel, responses: Responses) -> None:
        """Refuse training data that cannot determine the parameters."""
        if not self._is_vetted:
            check_combinations(program)
            check_support(program.base, program.layout.encode(responses._patterns.codes))

    @property
    def _models_gaps(self) -> bool:
        """Return whether a missing value is modelled as one more level of its item."""
        return False

    def _counted(self, responses: Responses) -> Responses:
        """Return the data with empty rows counted only if this model treats a gap as an answer."""
        counts = self._models_gaps and not responses._answered.all()
        same = counts == responses._weighting.counts_empty_rows
        return responses if same else responses._with(counts_empty_rows=counts)

    def _warnings(self, program: SizedModel, responses: Responses) -> list[str]:
        """Return warnings about settings with no effect, or data that suit the model poorly."""
        return []

    def _example_side(self) -> dict[str, Any]:
        """Return the side-data fields of an example `Layout`, for printing priors without data."""
        names = ["covariates"] if "covariates" in self._roles else []
        names += ["trait_covariates"] if getattr(self, "trait_covariates", ()) else []
        return {"n_covariates": tuple((name, 1) for name in names)}

    # The parameters.

    def _dims(self, layout: Layout) -> Dims:
        """Return the parameters to report, and the names of their array dimensions."""
        return {}

    def _all_dims(self, program: SizedModel) -> Dims:
        """Return every parameter's dimension names, taken from plates where `_dims` gives none."""
        return axes.completed(self._dims(program.layout), program)

    def _parameters(self, program: SizedModel) -> list[str]:
        """Return the sites whose values a fit keeps. Everything else is computed from them."""
        return program.sample_sites

    def _has_standard_form(self, program: SizedModel) -> bool:
        """Return whether `_dims` alone names the parameters' array dimensions. That holds for
        independent rows whose plate and latent sites are named as in our own families."""
        is_plain = not program.layout.is_nested and not getattr(self, "coords", None)
        return is_plain and program.hierarchy.has_standard_names

    def _site_labels(self, program: SizedModel) -> dict[str, Any]:
        """Return the labels along the dimensions of the observed sites and latent variables."""
        labels = {
            site: [program.layout.items[k].name for k in columns]
            for site, columns in program.observed_items.items()
            if site not in ("item", "response")  # which always run over all the items
        }
        return labels | axes.latent_labels(program)

    def _shares(self, program: SizedModel, params: Params, role: str) -> AnyArray:
        """Return the probabilities of the classes or of the states, at the covariates' means."""
        return program.computed(params, role)

    def _labels(self, layout: Layout) -> dict[str, Any]:
        """Return the labels along any array dimensions besides class, trait, item and response."""
        return {}

    def _units(self, layout: Layout) -> Units:
        """Return, by parameter, the (shift, multiplier) from standardised to original units."""
        return {}

    def _derived(self, layout: Layout, params: Params) -> Params:
        """Return the reported quantities that are computed from the program's parameters."""
        return {}

    def _settled(self, layout: Layout) -> Params:
        """Return, by parameter, the values that the settings fix, with NaN in the free cells."""
        return {}

    def _constants(self, n_classes: int) -> list[str]:
        """Return the parameters that have only one possible value, such as one class's weight."""
        return []

    def _count(self, layout: Layout) -> tuple[int, int] | None:
        """Return two counts of free parameters: all but the covariates' effects on class
        membership, and those specific to one class. None means that they are counted from the
        program's derivatives."""
        return None

    # Relabellings, rotations and changes of settings that leave the likelihood as it is.

    @property
    def _exchangeable(self) -> tuple[tuple[str, ...], ...]:
        """Return the sets of array dimensions, such as classes, that are relabelled jointly."""
        return (("class", "class2"),)

    @property
    def _trait_axes(self) -> Names:
        """Return the names of the array dimensions that a rotation of the traits acts on."""
        return ("trait", "trait2")

    def _unconstrained(self) -> Self:
        """Return this model with default priors and no covariance structure, so that models which
        differ only in those share one compiled likelihood."""
        return self._with_own_priors()

    def _simplest(self) -> "Model":
        """Return this model with canonical settings, so that equivalent models compare equal."""
        return self

    def _as_family(self) -> "Model":
        """Convert a user's subclass to the built-in family that it extends, or return self."""
        return self

    # What follows is the same for every model.

    @property
    def _is_vetted(self) -> bool:
        """Return whether this is one of our own programs. The test suite covers their validity and
        their invariance to relabelling and rotation, so a fit skips those checks."""
        return False

    def _sized(self, responses: Responses) -> SizedModel:
        program = SizedModel(self._layout(responses), self)
        if not self._is_vetted or program.replaced:
            program = program.fingerprinted()
        known = program.layout.memberships.known_class
        if known and len(known.levels) > program.n_classes:
            raise ValueError(
                f"Column {known.name!r} names {len(known.levels)} classes "
                f"({listing(known.levels)}), and the model has only {program.n_classes}. Leave a "
                "gap where a class is unknown."
            )
        return constrained(program)

    def _checked(self, responses: Responses) -> SizedModel:
        """Return the model sized to the data, or raise an error if it cannot be fitted to them."""
        self._check_code()
        self._check_items(responses)
        program = self._sized(responses)
        self._check(program, responses)
        if not (self._is_vetted and IS_TESTED):
            check_fast_routes(program.base)
        return program

    def _from_centred(self, layout: Layout, params: Params) -> Params:
        """Convert parameters or draws from time centred at its mean to the `layout`'s origin."""
        return params

    def _check_code(self) -> None:
        """Raise an error if this model was loaded from a file without the user's functions."""
        priors = self.priors.values() if isinstance(self.priors, PriorMap) else []
        for part in (getattr(self, "function", None), *priors):
            if isinstance(part, NotSaved):
                raise part.error()

    def _check_items(self, responses: Responses) -> None:
        name = type(self).__name__
        for role, frame in responses._roles.items():
            if role not in self._roles + DESIGN_ROLES:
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

    def _with_own_priors(self: Any) -> Any:
        return self if self.priors == type(self).priors else replace(self, priors=type(self).priors)

    def _settings(self: Any) -> dict[str, Any]:
        ordered = sorted(fields(self), key=lambda field: field.name == "constraints")
        return {field.name: getattr(self, field.name) for field in ordered}

    def _set_constraints(self) -> None:
        single = isinstance(self.constraints, Constraint)
        given: Any = (self.constraints,) if single else self.constraints
        if not all(isinstance(c, Constraint) for c in given):
            raise TypeError(f"Constraints are lz.Fixed, Equal, ByGroup or ByTime, not {given!r}.")
        object.__setattr__(self, "constraints", tuple(dict.fromkeys(given)))

    def _shown(self, name: str) -> str:
        return repr(getattr(self, name))

    def _shown_priors(self, layout: Layout | None = None, with_traits: bool = False) -> list[str]:
        """Return a line "name ~ prior" for each site, for data of this `layout` or else for any."""
        chosen = self.priors if isinstance(self.priors, PriorMap) else {}
        formulas = prior_formulas(self, layout) | {name: self.priors.shown(name) for name in chosen}
        is_free = getattr(self, "trait_scale", None) == "free"
        if layout is not None and (layout.n_groups or is_free) and with_traits:
            formulas |= {name: f"{prior.__name__}(0, 1)" for name, prior in TRAIT_PRIORS.items()}
        return [f"{name} ~ {formula}" for name, formula in formulas.items()]

    def __repr__(self: Any) -> str:
        shown = [
            f"{field.name}={self._shown(field.name)}"
            for field in fields(self)
            if field.init
            and getattr(self, field.name) != field.default
            and field.name != "constraints"
        ]
        return f"{type(self).__name__}({', '.join(shown)}){self._shown_constraints}"

    @property
    def _shown_constraints(self) -> str:
        return f".constrain({', '.join(map(repr, self.constraints))})" * bool(self.constraints)

    def __str__(self) -> str:
        heading = "Priors, for map and the methods that give draws, where the data call for them:"
        lines = [f"  {line}" for line in self._shown_priors()]
        return "\n".join([repr(self), heading, *lines]) if lines else repr(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self) if len(printer.stack) == 1 else repr(self))


def constant_logits(layout: Layout) -> np.ndarray:
    """Return a logit for each item: 30 or -30 if everybody gave one answer, or 0 if it varies."""
    signs = [-1 if is_negative(item.levels[0]) else 1 for item in layout.items]
    return 30.0 * np.array(signs) * (np.array(layout.sizes) == 1)
