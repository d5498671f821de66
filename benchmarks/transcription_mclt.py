"""Section 2.7 of Tang, Browne and McNicholas in plain NumPy, with the covariance update corrected
and then constrained as Celeux and Govaert do.

It shares nothing with the library. The tests take it as an oracle and the benchmarks as a baseline.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logsumexp

from benchmarks.transcription import until_settled


class Estimate(NamedTuple):
    weights: np.ndarray  # (class,)
    slopes: np.ndarray  # (item, trait)
    means: np.ndarray  # (class, trait)
    covariances: np.ndarray  # (class, trait, trait)


def random_start(rng: np.random.Generator, g: int, m: int, d: int) -> Estimate:
    """As in section 2.10."""
    normal = rng.standard_normal
    return Estimate(
        np.full(g, 1 / g), normal((m, d)), normal((g, d)), np.tile(np.eye(d), (g, 1, 1))
    )


def fit(
    x: np.ndarray, start: Estimate, structure: str, tolerance: float = 0.01
) -> tuple[float, Estimate, int]:
    """The bound, the estimate and the number of iterations."""
    return until_settled(iterates(x, start, structure), tolerance)


def iterates(x: np.ndarray, start: Estimate, structure: str) -> Iterator[tuple[float, Estimate]]:
    """The bound and the estimate after each cycle. `x` is (row, item) of 0 and 1."""
    eta, w, mu, sigma = start
    axes = np.eye(w.shape[1])
    upsilon, phi, evidence = _posterior(x, start, np.full((len(eta), *x.shape), 20.0))
    while True:
        joint = np.log(eta)[:, None] + evidence
        z = np.exp(joint - logsumexp(joint, axis=0)) + 1e-300
        sizes = z.sum(1)
        second = phi + upsilon[..., :, None] * upsilon[..., None, :]
        xi = _xi(w, second)
        mu = np.einsum("gn,gni->gi", z, upsilon) / sizes[:, None]
        scatters = np.einsum("gn,gnij->gij", z, second) / sizes[:, None, None]
        scatters -= mu[:, :, None] * mu[:, None]
        sigma, axes = constrained(structure, scatters, sizes, sigma, axes)
        quadratic = -2 * np.einsum("gn,gnm,gnij->mij", z, _lambda(xi), second, optimize=True)
        linear = np.einsum("gn,nm,gni->mi", z, x - 0.5, upsilon, optimize=True)
        eta, w = sizes / len(x), np.linalg.solve(quadratic, linear[..., None])[..., 0]
        upsilon, phi, evidence = _posterior(x, Estimate(eta, w, mu, sigma), xi)
        yield logsumexp(np.log(eta)[:, None] + evidence, axis=0).sum(), Estimate(eta, w, mu, sigma)


def constrained(
    structure: str, scatters: np.ndarray, sizes: np.ndarray, old: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The covariances and any common axes, after one round of an iteration from the `old` ones."""
    volume, shape, orientation = structure
    d, share = scatters.shape[-1], sizes / sizes.sum()
    volumes = np.linalg.det(old) ** (1 / d)
    if orientation == "V":
        own = np.linalg.eigh(scatters)[1]
    else:
        if orientation == "E" and shape == "E":
            axes = np.linalg.eigh(np.einsum("g,gij->ij", share / volumes, scatters))[1]
        elif orientation == "E":  # Browne and McNicholas's majorisation
            inverse = 1 / np.einsum("ik,gij,jk->gk", axes, old, axes)
            gaps = np.linalg.eigvalsh(scatters)[:, -1, None, None] * np.eye(d) - scatters
            left, _, right = np.linalg.svd(np.einsum("g,gij,jk,gk->ik", share, gaps, axes, inverse))
            axes = left @ right
        own = np.broadcast_to(axes, scatters.shape)
    spreads = np.einsum("gik,gij,gjk->gk", own, scatters, own)
    shapes = {"I": np.ones((1, d)), "E": (share / volumes @ spreads)[None], "V": spreads}[shape]
    shapes = shapes / shapes.prod(1, keepdims=True) ** (1 / d)
    volumes = (spreads / shapes).mean(1)
    volumes = volumes if volume == "V" else np.full(len(sizes), share @ volumes)
    return (own * (volumes[:, None] * shapes)[:, None]) @ own.mT, axes


def bound(x: np.ndarray, estimate: Estimate, cycles: int = 300) -> float:
    """The bound at the best xi for a fixed estimate. NaN in `x` is a gap."""
    xi = np.ones((len(estimate.weights), *x.shape))
    for _ in range(cycles):
        upsilon, phi, evidence = _posterior(x, estimate, xi)
        xi = _xi(estimate.slopes, phi + upsilon[..., :, None] * upsilon[..., None, :])
    return logsumexp(np.log(estimate.weights)[:, None] + evidence, axis=0).sum()


def log_likelihood(x: np.ndarray, estimate: Estimate, points: int = 5) -> float:
    """Step 5."""
    return logsumexp(log_joint(x, estimate, points), axis=0).sum()


def log_joint(x: np.ndarray, estimate: Estimate, points: int) -> np.ndarray:
    """(class, row), by Gauss-Hermite quadrature."""
    eta, w, mu, sigma = estimate
    line, mass = np.polynomial.hermite_e.hermegauss(points)
    nodes = np.array(list(product(line, repeat=w.shape[1])))
    log_mass = np.log(list(product(mass / mass.sum(), repeat=w.shape[1]))).sum(1)
    logits = w @ (mu[..., None] + np.linalg.cholesky(sigma) @ nodes.T)
    given = x @ log_expit(logits) + (1 - x) @ log_expit(-logits)
    return logsumexp(np.log(eta)[:, None, None] + log_mass + given, axis=2)


def _lambda(xi: np.ndarray) -> np.ndarray:
    return (0.5 - expit(xi)) / (2 * xi)


def _xi(w: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Step 3b."""
    return np.sqrt(np.einsum("mi,gnij,mj->gnm", w, second, w, optimize=True))


def _posterior(
    x: np.ndarray, estimate: Estimate, xi: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Steps 3a and 3d."""
    _, w, mu, sigma = estimate
    answered, inverse = ~np.isnan(x), np.linalg.inv(sigma)
    lam, own = answered * _lambda(xi), np.einsum("gij,gj->gi", inverse, mu)
    phi = np.linalg.inv(
        inverse[:, None] - 2 * np.einsum("gnm,mi,mj->gnij", lam, w, w, optimize=True)
    )
    pull = own[:, None] + np.where(answered, x - 0.5, 0) @ w
    upsilon = np.einsum("gnij,gnj->gni", phi, pull)
    terms = (answered * (log_expit(xi) - xi / 2) - lam * xi**2).sum(-1)
    prior = (mu * own).sum(1) + np.linalg.slogdet(sigma)[1]
    return (
        upsilon,
        phi,
        terms + (np.linalg.slogdet(phi)[1] + (upsilon * pull).sum(-1) - prior[:, None]) / 2,
    )
