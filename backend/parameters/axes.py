"""The axes of the parameters of a user's program or prior."""

from latentzoo.backend.layout import Layout
from latentzoo.backend.outline import Outline
from latentzoo.data.messages import listing, suggestion

Dims = dict[str, tuple[str, ...]]
Shapes = dict[str, tuple[int, ...]]

LATENT_AXES = ("class", "type", "state", "trait", "factor")
"""The axes whose members can be named."""

LATENT_DIMS = (*LATENT_AXES, *(f"{axis}2" for axis in LATENT_AXES))
"""Those, and the second axis of a matrix over each."""


def completed(declared: Dims, outline: Outline, layout: Layout) -> Dims:
    """The axes of every parameter, or the reason why those `declared` do not suit the program."""
    shapes = {name: site.shape for name, site in outline.parameters.items()}
    if not any(site.support for site in outline.parameters.values()):
        raise ValueError("The program has no parameters. Sample them before the plate 'row'.")
    sizes = {site.name: len(site.columns) for site in outline.observed}
    sizes |= {"item": len(layout.sizes), "response": sum(len(it.levels) for it in layout.items)}
    sizes |= dict.fromkeys(("class", "class2"), outline.latents.get("class", 1))
    sizes |= dict.fromkeys(("trait", "trait2"), outline.latents.get("traits", 0))
    sizes |= {dim: n for _, n in layout.n_covariates for dim in ("covariate", "class_covariate")}
    dims = {}
    for name, own in declared.items():
        if name not in shapes:
            raise ValueError(
                f"dims names {name!r}, which is no parameter of the program."
                f"{suggestion(name, shapes)} Its parameters are {listing(shapes, 20)}."
            )
        if len(own) != len(shapes[name]) or len(set(own)) < len(own):
            raise ValueError(
                f"The site {name!r} has the shape {shapes[name]}, but dims gives it the axes "
                f"{list(own)}. Name each axis once; a second one of traits is 'trait2'."
            )
        pairs = zip(own, shapes[name], strict=True)
        dims[name] = tuple(_axis(name, dim, size, sizes, outline) for dim, size in pairs)
    computed = {name: own for name, own in dims.items() if not outline.parameters[name].support}
    return {name: dims.get(name) or guessed(name, shapes, computed) for name in shapes}


def guessed(name: str, shapes: Shapes, like: Dims) -> tuple[str, ...]:
    """The axes of a site that has none declared: those of a parameter that may be computed from it
    and has its shape, or else numbered ones, as in ArviZ."""
    shape, numbered = shapes[name], tuple(f"{name}_dim_{k}" for k in range(len(shapes[name])))
    found = {
        tuple(
            dim if own == size > 1 or shape == shapes[other] else plain
            for dim, own, size, plain in zip(dims, shape, shapes[other], numbered, strict=True)
        )
        for other, dims in like.items()
        if len(dims) == len(shape)
        and all(own in (1, size) for own, size in zip(shape, shapes[other], strict=True))
    }
    return found.pop() if len(found) == 1 else numbered


def _axis(name: str, dim: str, size: int, sizes: dict[str, int], outline: Outline) -> str:
    alike = [site.name for site in outline.observed if len(site.columns) == size]
    if dim == "item" and size != sizes["item"] and len(alike) == 1:
        return alike[0]
    if sizes.setdefault(dim, size) != size:
        sites = listing(site.name for site in outline.observed)
        advice = f"For some items only, name it after their site: {sites}." * (dim == "item")
        raise ValueError(
            f"The axis {dim!r} of the site {name!r} has length {size}, where {sizes[dim]} is "
            f"expected. Give it another name in dims. {advice}".strip()
        )
    return dim
