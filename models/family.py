"""What our families share: each is a NumPyro function, and settings that are passed to it."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any, ClassVar

from jaxtyping import Array

from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters.priors import PriorMap
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.messages import listing
from latentzoo.data.responses import Responses, as_responses
from latentzoo.models.base import Model, Names
from latentzoo.models.program import Program


class Family(Model):
    """A model whose `function` has a site "weights", and whose priors are for continuous items and
    covariates in standard units. A subclass may put another function in its place."""

    function: ClassVar[Callable[..., None]]

    _built_in: ClassVar = True
    _beyond_the_function: ClassVar[Names] = ()  # settings that `as_program` cannot carry over

    def program(self, answers: Array, layout: Layout, covariates: Array | None = None) -> None:
        """Run the model's `function` on the data, with the arguments that its settings give."""
        type(self).function(answers, covariates, **self._keywords(layout))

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

    def _check_as_program(self: Any, program: SizedModel, responses: Responses) -> None:
        """Refuse settings that act outside the function, which a `Program` would then lose."""
        defaults = {field.name: field.default for field in fields(self)}
        names = ("constraints", *self._beyond_the_function)
        lost = [f"{name}=" for name in names if getattr(self, name) != defaults[name]]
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

    @property
    def _is_vetted(self) -> bool:
        kind, family = type(self), self._family()
        return kind.program is family.program and kind.function is family.function

    def _check(self, program: SizedModel, responses: Responses) -> None:
        """Also refuse covariates that follow from one another."""
        super()._check(program, responses)
        layout, patterns = program.layout, responses._patterns
        if layout.covariates is not None:
            covariates = layout.side_data(patterns)["covariates"]
            layout.covariates.check_rank(covariates[patterns.weights > 0], None)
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
