"""MCLT and its covariance structures in plain NumPy, from their definitions."""

import numpy as np
from scipy.linalg import expm
from scipy.special import log_expit, logsumexp

from benchmarks.transcription_mclt import Estimate
from tests.oracles import nodes


def estimate(params):
    return Estimate(*(np.asarray(params[name]) for name in Estimate._fields))


def rows(params, x, points=None, effect=None):
    """log p(row). `effect` is the mean and variance of a block effect that all rows share."""
    weights, slopes, means, covariances = estimate(params)
    factors = np.linalg.cholesky(covariances)
    offsets, loadings = means @ slopes.T, slopes @ factors
    if effect is not None:
        beta = np.asarray(params["block_slopes"])
        offsets = offsets + beta * effect[0]
        extra = np.broadcast_to(beta[:, None] * np.sqrt(effect[1]), (*offsets.shape, 1))
        loadings = np.concatenate([loadings, extra], axis=-1)
    traits, log_weights = nodes(loadings.shape[-1], points)
    parts = []
    for block in np.array_split(np.arange(len(traits)), 1 + len(traits) // 4000):
        logits = offsets[..., None] + loadings @ traits[block].T
        given = (x == 1) @ log_expit(logits) + (x == 0) @ log_expit(-logits)
        parts.append(logsumexp(given + np.log(weights)[:, None, None] + log_weights[block], (0, 2)))
    return logsumexp(parts, axis=0)


def n_coordinates(n_classes, n_traits):
    return n_classes * (1 + n_traits + n_traits**2)


def covariances(structure, coordinates, n_classes, n_traits):
    """volume * orientation @ shape @ orientation.T, from any real numbers."""
    table = coordinates.reshape(n_classes, -1)
    parts = np.split(table, [1, 1 + n_traits], axis=1)
    volumes, shapes, angles = (
        {"I": 0 * part, "E": 0 * part + part[0], "V": part}[kind]
        for kind, part in zip(structure, parts, strict=True)
    )
    angles = angles.reshape(n_classes, n_traits, n_traits)
    axes = expm(angles - angles.mT)
    return axes * np.exp(volumes + shapes - shapes.mean(1, keepdims=True))[:, None] @ axes.mT


def assert_structure(structure, matrices, tolerance=1e-6):
    volume, shape, orientation = structure
    n_traits = matrices.shape[-1]
    volumes = np.linalg.det(matrices) ** (1 / n_traits)
    unit = matrices / volumes[:, None, None]

    def close(first, second):
        scale = tolerance * np.abs(first).max()
        np.testing.assert_allclose(first, np.broadcast_to(second, first.shape), atol=scale)

    if volume == "E":
        close(volumes, volumes[0])
    if shape == "I":
        close(unit, np.eye(n_traits))
    if shape == "E":
        spectra = np.linalg.eigvalsh(unit)
        close(spectra, spectra[0])
    if orientation == "I":
        close(unit, unit * np.eye(n_traits))
    if orientation != "V":
        close(unit[:, None] @ unit, unit @ unit[:, None])
        if shape == "E":
            close(unit, unit[0])
