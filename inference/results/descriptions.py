"""Convert a model to and from JSON. Of a user's code, only its name and sites are stored."""

import json
from dataclasses import asdict, fields, is_dataclass
from typing import Any

from latentzoo.backend.parameters import stock
from latentzoo.backend.parameters.constraints import KINDS
from latentzoo.backend.parameters.priors import NotSaved, PriorMap
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.inference.registry import FAMILIES
from latentzoo.inference.results.jsonable import decode, encode
from latentzoo.models.base import Model
from latentzoo.models.program import Program


def describe_model(model: Any, program: SizedModel | None = None) -> dict[str, Any]:
    """Describe a model as JSON, with the sites of any user's code if `program` is given."""
    if isinstance(model, Program):
        sites = program and {
            "dims": program.dims,
            "shapes": {name: program.full_shape(name) for name in program.dims},
            "latents": program.outline.latents,
            "sites": program.observed_items,
        }
        if program and sites and not program.has_standard_form:
            named = [*(model.coords or {}), *program.labels.keys() & {"class", "state", "trait"}]
            sites["labels"] = {dim: program.labels[dim] for dim in named if dim in program.labels}
            sites |= {"arguments": sorted(model._arguments), "has_chain": program.has_chain}
        return {"name": "Program", "function": model._name, "sites": sites} | _constraints(model)
    if model._as_family() is not model:
        code = {} if model._is_vetted else {"subclass": type(model).__name__}
        return describe_model(model._as_family(), program) | code
    names = [
        field.name
        for field in fields(model)
        if field.init and field.name not in ("priors", "constraints")
    ]
    arguments = {name: encode(getattr(model, name)) for name in names}
    found: dict[str, Any] = {"name": type(model).__name__, "arguments": arguments}
    found |= _constraints(model)
    if is_dataclass(model.priors):
        arguments["priors"] = asdict(model.priors)  # type: ignore[arg-type]
    elif isinstance(priors := model.priors, PriorMap):
        found["distributions"] = priors.descriptions
        found["code"] = {n: priors.shown(n) for n in priors if n not in priors.descriptions}
        found["sites"] = program and {
            name: program.full_shape(name) for name in program.hyperparameters
        }
    return found


def rebuild_model(stored: dict[str, Any], given: Model | None = None) -> Model:
    """Rebuild the `stored` model, or return the `given` one after checking that it agrees."""
    if given is not None:
        if not isinstance(given, Model):
            raise TypeError(f"model= takes the model that was fitted, not {given!r}.")
        if _comparable(describe_model(given)) != _comparable(stored):
            saved = stored.get("subclass") or repr(rebuild_model(stored))
            raise ValueError(f"The saved fit is of {saved}, not of {given!r}.")
        return given
    if "subclass" in stored:
        raise ValueError(
            f"The fit is of {stored['subclass']}, a subclass with its own program, and a file "
            "holds no code. Open it with lz.load(path, model=...)."
        )
    constraints = tuple(
        KINDS[kind](parameter, *[value] * (value is not None), **dict(labels))
        for kind, parameter, value, labels in map(decode, stored.get("constraints", ()))
    )
    if stored["name"] == "Program":
        sites = stored["sites"]
        function = NotSaved(stored["function"], json.dumps(sites))
        return Program(function, sites["dims"], constraints=constraints)
    kinds: dict[str, Any] = {kind.__name__: kind for kind in FAMILIES}
    if stored["name"] not in kinds:
        raise ValueError(f"The file holds a {stored['name']} model, which needs a newer latentzoo.")
    kind = kinds[stored["name"]]
    arguments = {
        name: type(kind.priors)(**value) if name == "priors" else decode(value)
        for name, value in stored["arguments"].items()
    }
    if "distributions" in stored:
        priors = {name: stock.rebuild(prior) for name, prior in stored["distributions"].items()}
        for place, (name, code) in enumerate(stored["code"].items()):
            priors[name] = NotSaved(code, json.dumps({} if place else stored["sites"] or {}))
        arguments["priors"] = priors
    return kind(**arguments, constraints=constraints)


def _constraints(model: Model) -> dict[str, Any]:
    parts = [(type(c).__name__, c.parameter, c.value, c.labels) for c in model.constraints]
    return {"constraints": [*map(encode, parts)]} if parts else {}


def _comparable(description: dict[str, Any]) -> Any:
    """Return the model in a form for comparison: without the names of any code, and with defaults
    for any settings that a later version added."""
    if description["name"] == "Program":
        return "Program", description.get("constraints")
    anonymous = dict.fromkeys(description.get("code", ()), "")
    plain = {name: entry for name, entry in description.items() if name != "subclass"}
    return rebuild_model(plain | {"code": anonymous, "sites": None}), "subclass" in description
