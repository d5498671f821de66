"""The canonical basis of MCLT's traits. Arrays here may have leading dimensions for draws.

Any invertible linear map of the traits can be undone by the slopes. In the canonical basis the
covariances have the named structure and the slopes are as nearly orthonormal as that allows, so
that a distance between traits is a typical difference in logits.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from latentzoo.backend.coding import Params
from latentzoo.inference.tuning import rotation, structure_step
from latentzoo.inference.tuning.mclt_limits import block_unit
from latentzoo.models.contrasts import Contrasts, common_axes, in_basis, transformed
from latentzoo.models.structures import Structure

_constrain = jax.jit(structure_step.constrain)


class CanonicalAxes(NamedTuple):
    structure: Structure
    contrasts: Contrasts

    @classmethod
    def of(cls, model: Any) -> "CanonicalAxes":
        return cls(Structure(*model.covariance), model._contrasts)

    def orient(self, params: Params, reference: Params | None) -> Params:
        """Put the traits in the canonical basis; if several qualify, that closest to
        `reference`."""
        structure, (n_classes, n_traits) = self.structure, params["means"].shape[-2:]
        equivalent = structure.equivalent(n_classes, n_traits)
        one_shape = structure[1:] == ("E", "V") and equivalent.shape != structure.shape
        if structure.shape == "I":
            params = in_basis(params, np.linalg.cholesky(params["covariances"].mean(-3)))
        if structure.shape == "I" or equivalent[1:] == ("E", "V"):
            params = _rotated(_rescaled(params), rotation.principal(params["slopes"]), reference)
        elif structure.orientation == "I" or structure[1:] == ("V", "E") or one_shape:
            params = _sorted(_diagonal(params, equivalent.shape == "V"), reference)
            params = _with_one_shape(params) if one_shape else params
        else:
            params = _orthonormal(params)
            params = _rotated(params, np.linalg.eigh(_overall_covariance(params))[1], reference)
        return params | _block_scale(params, reference) if "block_means" in params else params

    def rotate(self, params: Params, reference: Params) -> Params:
        """Rotate the traits towards `reference`, as far as the prior allows."""
        if self.contrasts.structure[1:] == ("V", "E"):
            return _sorted(params, reference)
        return in_basis(params, rotation.procrustes(params["slopes"], reference["slopes"]))

    def rotation_directions(self, sites: Params) -> list[Params]:
        """Return how the sample sites start to move under each rotation of two traits."""
        if self.contrasts.structure[1:] == ("V", "E"):  # the basis is fixed by the covariances
            return []
        n_traits = self.contrasts.n_traits
        return [
            {name: sites[name] @ generator for name in ("slopes", "means")}
            | self.contrasts.rotated(sites, generator)
            for generator in rotation.generators(range(n_traits), n_traits)
        ]

    def average(self, mean: Params) -> Params:
        """Restore the covariances' structure, which averaging loses, in this `mean` of draws."""
        plain, structure = mean["covariances"], structure_step.encode(self.structure)
        return mean | {
            "covariances": np.asarray(_constrain(structure, plain, mean["weights"], plain))
        }


def _orthonormal(params: Params) -> Params:
    _, lengths, axes = np.linalg.svd(params["slopes"], full_matrices=False)
    lengths = np.maximum(lengths, 1e-8 * lengths[..., :1]) / np.sqrt(params["slopes"].shape[-2])
    return in_basis(params, axes.mT / lengths[..., None, :])


def _rescaled(params: Params) -> Params:
    """Rescale all the traits by one multiplier, so the steepest direction's RMS slope is 1."""
    n_items, n_traits = params["slopes"].shape[-2:]
    steepest = np.linalg.norm(params["slopes"], 2, axis=(-2, -1), keepdims=True)
    return in_basis(params, np.eye(n_traits) * np.sqrt(n_items) / steepest)


def _diagonal(params: Params, shapes_vary: bool) -> Params:
    """Make every covariance diagonal, with a root mean square slope of 1 on each trait."""
    params = _orthonormal(params)
    variances, basis = np.linalg.eigh(params["covariances"].mean(-3))
    if shapes_vary:
        basis = basis * np.sqrt(variances)[..., None, :]
        basis = basis @ common_axes(transformed(params["covariances"], np.linalg.inv(basis)))
    params = in_basis(params, basis / np.linalg.norm(basis, axis=-2, keepdims=True))
    return params | {"covariances": params["covariances"] * np.eye(basis.shape[-1])}


def _with_one_shape(params: Params) -> Params:
    """Rescale the traits so that two diagonal covariances have one shape, shifted by one trait."""
    logs = np.log(np.linalg.diagonal(params["covariances"]))
    ratios = logs[..., 1, :] - logs[..., 0, :]
    ratios -= ratios.mean(-1, keepdims=True)
    scales = np.exp((logs[..., 0, :] - np.cumsum(ratios, -1) + ratios) / 2)
    return _rescaled(in_basis(params, scales[..., None] * np.eye(scales.shape[-1])))


def _rotated(params: Params, axes: np.ndarray, reference: Params | None) -> Params:
    if reference is None:
        return _sorted(in_basis(params, axes), None)
    return in_basis(params, rotation.procrustes(params["slopes"], reference["slopes"]))


def _sorted(params: Params, reference: Params | None) -> Params:
    """Reorder and flip the traits to match `reference`, or else by their effect on the logits."""
    slopes = params["slopes"]
    if reference is None:
        spreads = (slopes**2).sum(-2) * np.linalg.diagonal(_overall_covariance(params))
        order, target = np.argsort(-spreads, axis=-1, kind="stable"), np.ones(slopes.shape[-2:])
    else:
        target = reference["slopes"] / np.linalg.norm(reference["slopes"], axis=0)
        overlaps = ((target.T @ slopes) ** 2).reshape(-1, *target.shape[1:] * 2)
        order = np.array(
            [scipy.optimize.linear_sum_assignment(-overlap)[1] for overlap in overlaps]
        )
    basis = np.eye(slopes.shape[-1])[order.reshape(*slopes.shape[:-2], -1)].mT
    agreement = (slopes @ basis * target).sum(-2, keepdims=True)
    return in_basis(params, np.where(agreement < 0, -basis, basis))


def _overall_covariance(params: Params) -> np.ndarray:
    weights = params["weights"][..., None]
    centred = params["means"] - (weights * params["means"]).sum(-2, keepdims=True)
    return (weights[..., None] * params["covariances"]).sum(-3) + (weights * centred).mT @ centred


def _block_scale(params: Params, reference: Params | None) -> Params:
    slopes = params["block_slopes"]
    agreement = (slopes * (1 if reference is None else reference["block_slopes"])).sum(-1)
    unit = (np.where(agreement < 0, -1, 1) * block_unit(slopes))[..., None]
    return {
        "block_slopes": slopes / unit,
        "block_means": params["block_means"] * unit,
        "block_variances": params["block_variances"] * unit**2,
    }
