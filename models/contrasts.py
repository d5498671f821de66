"""Unconstrained parameters for how the classes' covariance matrices differ in MCLT.

The slopes absorb whatever the covariances have in common. So the traits are scaled to make the
matrix logarithms of the covariances average to zero, and only the parts that vary have parameters:

- "volumes" (class): the logarithms of the volumes;
- "shapes": the logarithms of the shapes; by class if they vary, and as whole matrices if the
  orientations vary too;
- "orientations" (class, trait, trait): matrices to orthonormalise, if only the orientations vary.

Means over the classes and the shapes' traces are subtracted before use, so any values are valid.
"""

from dataclasses import dataclass

import numpy as np

from latentzoo.backend.coding import AnyArray, Params
from latentzoo.models.structures import Structure

_HALVINGS = 7


@dataclass(frozen=True)
class Contrasts:
    """The map between these parameters and the covariances. `structure` must be the result of
    `Structure.equivalent`; the slopes absorb any of its parts that is not "V"."""

    structure: Structure
    n_classes: int
    n_traits: int

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the array shape of each unconstrained parameter."""
        classes, traits = self.n_classes, self.n_traits
        volume, shape, orientation = (part == "V" for part in self.structure)
        shapes: dict[str, tuple[int, ...]] = {"volumes": (classes,)} if volume else {}
        if shape:
            shapes["shapes"] = (classes, traits, traits) if orientation else (classes, traits)
        elif orientation:
            shapes |= {"shapes": (1, traits), "orientations": (classes, traits, traits)}
        return shapes

    def covariances(self, values: Params, xp: AnyArray) -> AnyArray:
        identity = np.eye(self.n_traits, dtype=bool)
        logs = xp.zeros((self.n_classes, *identity.shape))
        if "shapes" in values:
            shapes = values["shapes"]
            logs = (shapes + shapes.mT) / 2 if shapes.ndim == 3 else shapes[:, None] * identity
            logs = logs - identity * xp.linalg.trace(logs)[:, None, None] / self.n_traits
            if "orientations" in values:
                axes = xp.linalg.qr(values["orientations"])[0]
                logs = axes @ logs @ axes.mT
            else:
                logs = logs - logs.mean(0)
        if "volumes" in values:
            logs = logs + identity * (values["volumes"] - values["volumes"].mean())[:, None, None]
        root = _exponential(logs / 2)
        return root @ root

    def of(self, covariances: AnyArray) -> Params:
        """Return the unconstrained parameters that give these `covariances`."""
        xp = covariances.__array_namespace__()
        variances, axes = xp.linalg.eigh(covariances)
        logs = (axes * xp.log(variances)[:, None]) @ axes.mT
        volumes = xp.log(variances).mean(1)
        shapes = logs - volumes[:, None, None] * np.eye(self.n_traits)
        if "orientations" in self.shapes:
            shapes = (xp.log(variances) - volumes[:, None]).mean(0, keepdims=True)
        elif self.structure.orientation != "V":
            shapes = xp.linalg.diagonal(shapes)
        values = {"volumes": volumes, "shapes": shapes, "orientations": axes}
        return {name: values[name] for name in self.shapes}

    def sites(self, params: Params) -> Params:
        """Return the unconstrained parameters of the covariances in `params`. If those have a
        common part, the slopes absorb it, and the transformed `params` are returned too."""
        covariances, moved = params["covariances"], {}
        if not np.allclose(self.covariances(self.of(covariances), np), covariances):
            moved = in_basis(params, self.common_part(covariances))
        return moved | self.of(moved.get("covariances", covariances))

    def common_part(self, covariances: np.ndarray) -> np.ndarray:
        """Return B such that `covariances` are B @ C @ B.T, for some C that `of` can represent."""
        if "orientations" in self.shapes:
            log_volume = np.log(np.linalg.eigvalsh(covariances)).mean()
            return np.eye(self.n_traits) * np.exp(log_volume / 2)
        basis = np.linalg.cholesky(covariances.mean(0))
        if self.structure[1:] == ("V", "E"):
            basis = basis @ common_axes(transformed(covariances, np.linalg.inv(basis)))
        for _ in range(200):  # the Karcher mean; one step finds it if the matrices commute
            variances, axes = np.linalg.eigh(transformed(covariances, np.linalg.inv(basis)))
            logs = ((axes * np.log(variances)[:, None]) @ axes.mT).mean(0)
            if np.abs(logs).max() < 1e-10:
                break
            spread = np.ptp(np.log(variances), axis=1).mean() if self.structure[2] == "V" else 0
            basis = basis @ _exponential(logs / (2 + spread / 2))
        return basis

    def rotated(self, values: Params, generator: AnyArray) -> Params:
        """Return the derivative of the unconstrained parameters along a rotation of the traits. The
        slopes' derivative along that rotation is `slopes @ generator`."""
        if "orientations" in values:
            return {"orientations": -generator @ values["orientations"]}
        if "shapes" in values:
            return {"shapes": values["shapes"] @ generator - generator @ values["shapes"]}
        return {}


def transformed(covariances: AnyArray, matrix: AnyArray) -> AnyArray:
    """Return the (..., class, trait, trait) covariances of `matrix` times the traits."""
    matrix = matrix[..., None, :, :]
    return matrix @ covariances @ matrix.mT


def common_axes(covariances: AnyArray) -> AnyArray:
    """Return the eigenvectors that (..., class, trait, trait) matrices share, if they commute."""
    xp = covariances.__array_namespace__()
    mixture = np.sqrt(np.arange(2, 2 + covariances.shape[-3]))[:, None, None]
    return xp.linalg.eigh((mixture * covariances).sum(-3))[1]


def in_basis(params: Params, basis: np.ndarray) -> Params:
    """Return equivalent parameters, with the columns of `basis` as the traits' directions."""
    inverse = np.linalg.inv(basis)
    covariances = transformed(params["covariances"], inverse)
    return params | {
        "slopes": params["slopes"] @ basis,
        "means": params["means"] @ inverse.mT,
        "covariances": (covariances + covariances.mT) / 2,
    }


def _exponential(matrices: AnyArray) -> AnyArray:
    """Return the matrix exponential by scaling and squaring, smooth even at tied eigenvalues."""
    small, identity = matrices / 2**_HALVINGS, np.eye(matrices.shape[-1])
    result = identity + small / 6
    for order in range(5, 0, -1):
        result = identity + small @ result / order
    for _ in range(_HALVINGS):
        result = result @ result
    return result
