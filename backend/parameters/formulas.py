"""A model's priors as formulas to print, read from its program."""

from contextlib import suppress
from typing import Any

import jax

from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters import stock
from latentzoo.backend.parameters.priors import PriorMap
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.reading.plates import data_plates
from latentzoo.backend.reading.sites import ROW_PLATES, any_valid_value, parameter_of, run


def prior_formulas(model: Any, layout: Layout | None) -> dict[str, str]:
    """Return each prior as text, by running the program on this `layout`, or on two made-up tables
    with items of every kind."""

    def priors(copies: int, unknown: Any) -> dict[str, Any]:
        kinds = ("binary", "ordinal", "nominal", *model._numeric_kinds) * copies
        sizes = tuple({"binary": 2, "ordinal": 3, "nominal": 3}.get(kind, 1) for kind in kinds)
        program = SizedModel(layout or Layout(sizes, kinds, **model._example_side()), plain)
        # Each parameter is abstract, so a prior that depends on one shows as unknown.
        plates = ROW_PLATES if model._is_vetted else data_plates(program)
        function = program.repeating(
            None, program.layout.blank_side(), 2 if layout is None else layout.n_situations or 1
        )
        found = run(
            function,
            {},
            plates=plates,
            until=plates,
            otherwise=lambda fn: any_valid_value(fn) + unknown,
        )
        sampled = (s for s in found.values() if s["type"] == "sample" and not s["is_observed"])
        return {parameter_of(s["name"]): s["fn"] for s in sampled if 0 not in s["fn"].shape()}

    def describe(unknown: Any) -> None:
        with jax.ensure_compile_time_eval():
            small, large = priors(4, unknown), priors(5, unknown)
        formulas.update({name: stock.formula(fn, large.get(name)) for name, fn in small.items()})

    formulas: dict[str, str] = {}
    plain = model._with_own_priors() if isinstance(model.priors, PriorMap) else model
    with suppress(TypeError, ValueError, IndexError):  # a user's program may need its own items
        jax.eval_shape(describe, 0.0)
    return formulas
