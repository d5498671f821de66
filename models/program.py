"""A user's own NumPyro function as a model."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from inspect import signature
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd

from latentzoo.backend.coding import AnyArray
from latentzoo.backend.layout import Layout, Side
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.priors import NotSaved
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.reading.hierarchy import Hierarchy, Latent
from latentzoo.backend.reading.outline import Outline, Parameter
from latentzoo.data.messages import listing, suggestion
from latentzoo.data.nesting import Design
from latentzoo.data.responses import Responses
from latentzoo.models.base import Model


@dataclass(frozen=True, repr=False)
class Program(Model):
    """Your own NumPyro function, as a model that is fitted and read like any other.

    The function takes `answers`, a (row, item) array of each answer's position among its item's
    levels, or of its value if the item is continuous or a count. They are integers unless an item
    is continuous. A gap holds a valid stand-in, which the fit leaves out. If the data have
    covariates, it also takes `covariates`: (row, column), in their own units, with a column of 0
    and 1 for each level but the first of one that is categorical.

    Sites outside the plate of the rows are the parameters. Within it are any discrete and normal
    latent sites, and observed sites that take each column of `answers` once. Plates and sites may
    have any names.

    If the data have `case=`, the function also takes `case`, which numbers each row's case from 0,
    and `n_cases`; a plate of the cases can then hold latent sites too. If they have `time=` as
    well, `answers` is instead (case, wave, item) and `covariates` (case, wave, column), a latent
    site may be a `MarkovChain`, an argument `time` gets the (case, wave) times, and an argument
    `situation` the waves' numbers from 0.

    Args:
        function: The NumPyro program.
        dims: The names of a site's axes, where no plate names them. "item" gets the items' names,
            as does the name of an observed site, for its own items.
        coords: The labels along an axis, by its name.
        constraints: See `constrain`.

    Example:
        >>> def two_classes(answers):
        ...     weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(2)))
        ...     probs = numpyro.sample("probs", dist.Beta(1, 1).expand([2, 16]).to_event())
        ...     with numpyro.plate("person", len(answers)):
        ...         member = numpyro.sample("member", dist.Categorical(weights))
        ...         numpyro.sample("y", dist.Bernoulli(probs[member]).to_event(1), obs=answers)
        >>> dims = {"weights": ["class"], "probs": ["class", "item"]}
        >>> lz.fit(lz.Program(two_classes, dims), votes).params["probs"]
    """

    function: Callable[..., Any]
    dims: Mapping[str, Sequence[str]] | None = None
    coords: Mapping[str, Sequence[Any]] | None = None

    _roles: ClassVar = (*Model._roles, "case_weights", "case", "time", "situation")
    _numeric_kinds: ClassVar = ("continuous", "count")
    _nesting: ClassVar = {"dims": 9, "coords": 9}

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"Program takes a NumPyro function of `answers`, not {self.function!r}."
            )
        dims = {} if self.dims is None else self.dims
        if not isinstance(dims, Mapping) or not all(map(_are_names, dims.values())):
            raise TypeError(
                "dims maps each parameter to the names of its axes, as in {'probs': ['class', "
                f"'item']}}, and cannot be {self.dims!r}."
            )
        named = {
            name: (axes,) if isinstance(axes, str) else tuple(axes) for name, axes in dims.items()
        }
        object.__setattr__(self, "dims", named)
        object.__setattr__(self, "coords", _checked_coords(self.coords))
        self._set_constraints()

    def program(
        self, answers: Any, layout: Layout, covariates: Any = None, time: Any = None, **_side: Any
    ) -> None:
        """Call the function, with whichever of the side data it takes."""
        given = {} if covariates is None else {"covariates": covariates}
        given |= {} if time is None else {"time": time[..., 0]}
        given |= {name: _side[name] for name in _side.keys() & self._arguments & {"situation"}}
        if layout.is_nested and not layout.in_waves:  # the cases' rows, one after another
            n_cases, size = answers.shape[:2]
            answers = answers.reshape(n_cases * size, -1)
            given = {name: values.reshape(len(answers), -1) for name, values in given.items()}
            numbers = {"case": jnp.repeat(jnp.arange(n_cases), size), "n_cases": n_cases}
            given |= {name: numbers[name] for name in numbers.keys() & self._arguments}
        if given.keys() == {"covariates"} and "covariates" not in self._arguments:
            self.function(answers, given["covariates"])
        else:
            self.function(answers, **given)

    def _layout(self, responses: Responses) -> Layout:
        if "case" not in responses._roles:
            return super()._layout(responses)
        roles, cases = responses._roles, responses._roles["case"].iloc[:, 0]
        times, covariates = roles.get("time", roles.get("situation")), roles.get("covariates", {})
        constant = [
            n
            for n in covariates
            if covariates[n].groupby(pd.factorize(cases)[0]).nunique().max() < 2
        ]
        others, longest = {"covariates": list(covariates)}, cases.value_counts().max()
        shared = in_waves = times is not None
        if times is not None and "time" in self._arguments:
            others["time"] = [_checked_times(times.iloc[:, 0]).name]
            shared = "situation" in roles or times.iloc[:, 0].nunique() <= 2 * longest + 10
        design = Design.of(responses, [constant, (), ()], shared, in_waves, **others)
        if shared:
            design.check_waves(responses)
        table = design.others.get("covariates")
        layout = Layout.of(
            responses,
            design=design._replace(others={n: v.in_own_units() for n, v in design.others.items()}),
            covariates=table,
            n_covariates=tuple((name, len(table.labels)) for name, table in design.others.items()),
            n_situations=len(design.situations),
            in_waves=in_waves,
            case_size=2 ** round(np.log2(len(cases) / cases.nunique())),
            case_columns=tuple(map(table.labels.index, design.for_classes.labels)) if table else (),
        )
        return layout.in_own_units()

    def _check_arguments(self, responses: Responses) -> None:
        """Refuse a function whose arguments do not suit the data."""
        roles, name = responses._roles, self._name
        in_waves = bool(roles.keys() & (of_waves := {"time", "situation"}))
        if "case" in roles and in_waves == ("case" in self._arguments):
            raise ValueError(
                f"For rows in cases, write {name}(answers, case, n_cases), and leave time= and "
                "situation= out of lz.Responses. For waves, give time= too, and write a function "
                "of `answers` alone, which is then (case, wave, item)."
            )
        passed = (of_waves if in_waves else {"case", "n_cases"}) if "case" in roles else set()
        named = dict.fromkeys(passed & self._arguments)
        if "covariates" in roles:
            if not (self._accepts(1, covariates=None, **named) or (not named and self._accepts(2))):
                raise ValueError(
                    f"The data have the covariates {listing(roles['covariates'])}, but {name} "
                    "takes none. Give it an argument `covariates`, or leave them out of the data."
                )
        elif not self._accepts(1, **named):
            raise ValueError(
                f"{name} needs more than `answers`. Declare any covariates, cases or times in "
                "lz.Responses(frame, covariates=, case=, time=), and fix other arguments with "
                "partial."
            )

    def _sized(self, responses: Responses) -> SizedModel:
        if isinstance(self.function, NotSaved):
            layout = self._layout(responses) if "case" in responses._roles else Layout.of(responses)
            return WithoutCode(layout, self)
        self._check_arguments(responses)
        try:
            return super()._sized(responses)
        except ValueError as error:
            fixed = getattr(self.function, "keywords", {}).items()
            if names := [n for n, v in fixed if getattr(v, "shape", ())[:1] == (len(responses),)]:
                raise ValueError(
                    f"The argument {names[0]!r} has a value for each row, but a fit reorders and "
                    "merges rows. Add it to the table, pass lz.Responses(frame, covariates="
                    f"[{names[0]!r}]), and write {self._name.split(',')[0]}(answers, covariates), "
                    f"where it is covariates[:, 0]. {error}"
                ) from error
            raise

    def _check(self, program: SizedModel, responses: Responses) -> None:
        super()._check(program, responses)
        used = program.varies_by_row(*(set(program.outline.parents) - {"covariates"}))
        if program.layout.covariates is not None and "covariates" not in used:
            raise ValueError(
                f"{self._name} makes no use of `covariates`. Leave them out of the data."
            )
        if program.layout.n_known and not (
            program.hierarchy.is_single("class") and "class" in program.outline.latents
        ):
            raise ValueError("known_class= needs a program with one discrete site for the class.")
        axes = {
            dim for dims in (program.dims | self._dims(program.layout)).values() for dim in dims
        }
        axes |= {
            "class",
            "state",
            "trait",
            *(site.plate or "class" for site in program.hierarchy.latents),
        }
        for axis in (self.coords or {}).keys() - axes:
            raise ValueError(
                f"coords labels {axis!r}, which is no axis of the program.{suggestion(axis, axes)} "
                "Name an axis by a plate, or in dims."
            )

    def _warnings(self, program: SizedModel, responses: Responses) -> list[str]:
        notes = []
        if alike := [it.name for it in responses.items if len(it.levels) == 1 and it.levels[0]]:
            notes.append(
                f"Everybody answered {listing(alike)} alike, so the program gets that answer as 0. "
                "Declare the levels, with lz.Responses(frame, ordinal={item: levels})."
            )
        for site in program.outline.observed:
            items = [] if site.has_levels else [responses.items[column] for column in site.columns]
            if moved := [it.name for it in items if it.levels != tuple(range(len(it.levels)))]:
                notes.append(
                    f"The site {site.name!r} takes its answers for numbers, but those to "
                    f"{listing(moved)} are positions among the levels, from 0. For their values, "
                    "declare them in counts= or continuous= of lz.Responses."
                )
        return notes

    def _dims(self, layout: Layout) -> Dims:
        return dict(self.dims or {})  # type: ignore[arg-type]

    def _labels(self, layout: Layout) -> dict[str, Any]:
        waves = layout.nesting.situations if layout.n_situations else None
        times = {} if waves is None else {"time": waves, "to_time": waves[1:]}
        return times | dict(self.coords or {})

    def _example_side(self) -> dict[str, Any]:
        return {} if self._accepts(1) else super()._example_side()

    def _settings(self) -> dict[str, Any]:
        return {}

    @property
    def _arguments(self) -> set[str]:
        """Return the names of the function's arguments, without any that `partial` has fixed."""
        if isinstance(self.function, NotSaved):
            return set(json.loads(self.function.description).get("arguments", ()))
        fixed = getattr(self.function, "keywords", {}).keys() - {"covariates"}
        return signature(self.function).parameters.keys() - fixed

    def _accepts(self, n_arguments: int, **named: Any) -> bool:
        try:
            bound = signature(self.function).bind(*[None] * n_arguments, **named)
        except TypeError:
            return False
        by_name = "covariates" in bound.arguments
        return n_arguments < 2 or by_name or _is_required(self.function, bound)

    @property
    def _name(self) -> str:
        function = self.function
        if isinstance(function, NotSaved):
            return function.name
        fixed = [*map(repr, getattr(function, "args", ()))]
        for name, value in getattr(function, "keywords", {}).items():
            fixed.append(f"{name}={_function_name(value) if callable(value) else repr(value)}")
        return ", ".join([_function_name(function), *fixed])

    def __hash__(self) -> int:
        return hash(self._name)

    def __repr__(self) -> str:
        return f"Program({self._name}){self._shown_constraints}"


@dataclass(frozen=True)
class WithoutCode(SizedModel):
    """A stand-in for a program loaded without its function, with only shapes, names and labels."""

    def call(self, answers: AnyArray, side: Side) -> None:
        raise self.model.function.error()

    @cached_property
    def _stored(self) -> dict[str, Any]:
        return json.loads(self.model.function.description)

    @cached_property
    def outline(self) -> Outline:
        shapes = self._stored["shapes"]
        parameters = {name: Parameter(tuple(shape), object) for name, shape in shapes.items()}
        has_chain = self._stored.get("has_chain", False)
        return Outline(parameters, self._stored["latents"], (), {}, True, True, has_chain)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        roles = self._stored["latents"].items()
        return Hierarchy(latents=tuple(Latent(r, r, n if r == "traits" else 1) for r, n in roles))

    @cached_property
    def labels(self) -> dict[str, list]:
        stored = self._stored.get("labels", {})
        return super().labels | {dim: list(values) for dim, values in stored.items()}

    @cached_property
    def dims(self) -> Dims:
        return {name: tuple(axes) for name, axes in self._stored["dims"].items()}

    @property
    def observed_items(self) -> dict[str, list[int]]:
        return self._stored["sites"]

    def as_rows(self, *arguments: Any) -> Any:
        raise self.model.function.error()


def _function_name(function: Any) -> str:
    inner = getattr(function, "func", function)
    return getattr(inner, "__name__", type(inner).__name__)


def _checked_coords(given: Any) -> dict[str, tuple] | None:
    """Return the labels along each array dimension as plain numbers or text."""
    if given is None:
        return None
    is_listed = isinstance(given, Mapping) and all(
        np.ndim(labels) == 1 for labels in given.values()
    )
    coords = (
        {dim: tuple(pd.Index(labels).tolist()) for dim, labels in given.items()}
        if is_listed
        else {}
    )
    plain = (isinstance(label, str | int | float) for labels in coords.values() for label in labels)
    if not is_listed or not all(plain) or any(len(set(v)) < len(v) for v in coords.values()):
        raise TypeError(
            "coords maps the name of an axis to a list of different numbers or texts, as in "
            f"{{'skill': ['reading', 'writing']}}, and cannot be {given!r}."
        )
    return coords


def _checked_times(column: pd.Series) -> pd.Series:
    if column.dtype.kind not in "iuf":
        raise ValueError(
            f"The argument `time` takes numbers, which column {column.name!r} does not hold."
        )
    return column


def _are_names(given: Any) -> bool:
    return isinstance(given, Sequence) and all(isinstance(name, str) for name in given)


def _is_required(function: Any, bound: Any) -> bool:
    """Return whether the last bound argument has no default, and so is meant for the data."""
    parameter = signature(function).parameters[list(bound.arguments)[-1]]
    return parameter.default is parameter.empty
