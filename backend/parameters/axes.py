"""The names of the array dimensions (axes) of the parameters in a user's program or prior."""

from typing import Any

from latentzoo.backend.reading.hierarchy import Latent
from latentzoo.backend.reading.outline import Outline
from latentzoo.data.messages import listing, suggestion

Dims = dict[str, tuple[str, ...]]
Shapes = dict[str, tuple[int, ...]]

LATENT_AXES = ("class", "type", "state", "trait", "factor")
"""The array dimensions whose entries, such as classes or traits, a user can name."""

LATENT_DIMS = (*LATENT_AXES, *(f"{axis}2" for axis in LATENT_AXES))
"""The same dimensions, and for each the name of the second dimension of a square matrix."""


def completed(declared: Dims, program: Any) -> Dims:
    """Return every parameter's dimension names, or raise if those `declared` do not fit."""
    outline, layout = program.outline, program.layout
    shapes = {name: site.shape for name, site in outline.parameters.items()}
    if not any(site.support for site in outline.parameters.values()):
        raise ValueError("The program has no parameters. Sample them before the plate of the rows.")
    labels = latent_labels(program) | program.model._labels(layout)
    sizes = {site.name: len(site.columns) for site in outline.observed}
    sizes |= {"item": len(layout.sizes), "response": sum(len(it.levels) for it in layout.items)}
    sizes |= {dim: len(values) for dim, values in labels.items()}
    if layout.covariates is not None:
        sizes |= dict.fromkeys(("covariate", "class_covariate"), len(layout.covariates.labels))
    latents = {site.name for site in program.hierarchy.latents}
    declared = {name: axes for name, axes in declared.items() if name not in latents}
    for name, site in () if program.has_standard_form else outline.parameters.items():
        if any(site.plates):
            declared.setdefault(
                name, tuple(v or f"{name}_dim_{k}" for k, v in enumerate(site.plates))
            )
    dims = {}
    for name, axes in declared.items():
        if name not in shapes:
            raise ValueError(
                f"dims names {name!r}, which is no parameter of the program."
                f"{suggestion(name, shapes)} Its parameters are {listing(shapes, 20)}."
            )
        if len(axes) != len(shapes[name]) or len(set(axes)) < len(axes):
            raise ValueError(
                f"The site {name!r} has the shape {shapes[name]}, but dims gives it the axes "
                f"{list(axes)}. Name each axis once; a second one of traits is 'trait2'."
            )
        pairs = zip(axes, shapes[name], strict=True)
        dims[name] = tuple(_axis(name, dim, size, sizes, outline) for dim, size in pairs)
    computed = {name: axes for name, axes in dims.items() if not outline.parameters[name].support}
    return {name: dims.get(name) or guessed(name, shapes, computed) for name in shapes}


def latent_labels(program: Any) -> dict[str, Any]:
    """Return the labels of a user's classes, states and normal variables, by dimension name."""
    hierarchy, latents = program.hierarchy, program.outline.latents
    labels: dict[str, Any] = {"class": range(program.n_classes)}
    for role in latents.keys() & {"class", "state"}:
        labels[role], sites = range(latents[role]), hierarchy.of(role)
        if not hierarchy.is_single(role):
            labels[role] = [
                _combination(sites, digits) for digits in hierarchy.digits(role).tolist()
            ]
            labels |= {hierarchy.axis(site): site.values for site in sites}
    normal = hierarchy.of("traits", "random_effects")
    if program.has_standard_form or (len(normal) == 1 and normal[0].size > 1):
        labels["trait"] = _members(program, normal[0]) if normal else ()
    else:
        labels["trait"] = [name for site in normal for name in site_columns(program, site)]
    return labels | {f"{dim}2": values for dim, values in labels.items() if dim in LATENT_AXES}


def site_columns(program: Any, site: Latent) -> list[str]:
    """Return a column name for each component of one row's latent variable, such as each trait."""
    return [site.name] if site.size == 1 else [f"{site.name}_{k}" for k in _members(program, site)]


def _members(program: Any, site: Latent) -> Any:
    """Return the labels of a latent site's components, from the `coords` of their dimension."""
    model, layout = program.model, program.layout
    axis = model._dims(layout).get(site.name, (site.plate or "trait" * (not site.values),))[-1]
    labels = model._labels(layout).get(axis, ())
    return labels if len(labels) == site.size else range(site.size)


def _combination(sites: list[Latent], digits: list[int]) -> str:
    """Return a label such as "skills=011, style=2"."""
    each, parts = iter(digits), []
    for site in sites:
        values = [str(site.values[next(each)]) for _ in range(site.size)]
        parts.append(f"{site.name}={('' if len(str(site.values[-1])) < 2 else '-').join(values)}")
    return ", ".join(parts)


def guessed(name: str, shapes: Shapes, like: Dims) -> tuple[str, ...]:
    """Guess the dimension names of a site that has none declared: those of a parameter that has its
    shape and may be computed from it, or else numbered ones, as in ArviZ."""
    shape, numbered = shapes[name], tuple(f"{name}_dim_{k}" for k in range(len(shapes[name])))
    found = {
        tuple(
            dim if length == size > 1 or shape == shapes[other] else plain
            for dim, length, size, plain in zip(dims, shape, shapes[other], numbered, strict=True)
        )
        for other, dims in like.items()
        if len(dims) == len(shape)
        and all(length in (1, size) for length, size in zip(shape, shapes[other], strict=True))
    }
    return found.pop() if len(found) == 1 else numbered


def _axis(name: str, dim: str, size: int, sizes: dict[str, int], outline: Outline) -> str:
    """Check a dimension's length and return its name. "item" may mean one site's items only."""
    alike = [site.name for site in outline.observed if len(site.columns) == size]
    if dim == "item" and size != sizes["item"] and len(alike) == 1:
        return alike[0]
    if sizes.setdefault(dim, size) != size:
        sites = listing(site.name for site in outline.observed)
        advice = f"For some items only, name it after their site: {sites}." * (dim == "item")
        raise ValueError(
            f"The axis {dim!r} of the site {name!r} has length {size}, where {sizes[dim]} is "
            f"expected. Give it another name in dims, or mend its coords. {advice}".strip()
        )
    return dim
