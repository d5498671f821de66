"""Section 3.4 of Gollini and Murphy in plain NumPy, step by step, on the raw rows.

It shares nothing with the library. The tests take it as an oracle and the benchmarks as a baseline.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import expit, log_expit, logsumexp

T = TypeVar("T")


class Estimate(NamedTuple):
    weights: np.ndarray  # (class,)
    intercepts: np.ndarray  # (class, item)
    slopes: np.ndarray  # (class, item, trait)


def random_start(rng: np.random.Generator, g: int, m: int, d: int) -> Estimate:
    return Estimate(np.full(g, 1 / g), rng.standard_normal((g, m)), rng.standard_normal((g, m, d)))


def fit(
    x: np.ndarray, start: Estimate, shared: bool = False, tolerance: float = 0.01
) -> tuple[float, Estimate, int]:
    """The bound, the estimate and the number of iterations."""
    return until_settled(iterates(x, start, shared), tolerance)


def until_settled(cycles: Iterator[tuple[float, T]], tolerance: float) -> tuple[float, T, int]:
    """Iterate until Aitken's estimate of the bound's limit settles."""
    bounds, limit = [], np.inf
    for value, estimate in cycles:
        bounds.append(value)
        if len(bounds) >= 3:
            older, old, new = bounds[-3:]
            previous, limit = limit, old + (new - old) / (1 - (new - old) / (old - older))
            if abs(limit - previous) < tolerance:
                return value, estimate, len(bounds)
    raise AssertionError("the iterates never end")


def iterates(x: np.ndarray, start: Estimate, shared: bool) -> Iterator[tuple[float, Estimate]]:
    """The bound and the estimate after each cycle. `x` is (row, item) of 0 and 1."""
    eta, b, w = start
    xi = np.full((len(eta), *x.shape), 20.0)
    mu, cov, evidence = _posterior(x, b, w, xi)
    while True:
        joint = np.log(eta)[:, None] + evidence
        z = np.exp(joint - logsumexp(joint, axis=0))
        eta = z.mean(1)
        first, second = _moments(mu, cov)
        xi = _xi(b, w, second)
        quadratic = -2 * np.einsum("gn,gnm,gnij->gmij", z, _lambda(xi), second, optimize=True)
        linear = np.einsum("gn,nm,gni->gmi", z, x - 0.5, first, optimize=True)
        b, w = (_shared_step if shared else _free_step)(quadratic, linear)
        mu, cov, evidence = _posterior(x, b, w, xi)
        yield logsumexp(np.log(eta)[:, None] + evidence, axis=0).sum(), Estimate(eta, b, w)


def bound(x: np.ndarray, estimate: Estimate, cycles: int = 300) -> float:
    """The bound at the best xi for a fixed estimate. NaN in `x` is a gap."""
    eta, b, w = estimate
    xi = np.ones((len(eta), *x.shape))
    for _ in range(cycles):
        mu, cov, evidence = _posterior(x, b, w, xi)
        xi = _xi(b, w, _moments(mu, cov)[1])
    return logsumexp(np.log(eta)[:, None] + evidence, axis=0).sum()


def _lambda(xi: np.ndarray) -> np.ndarray:
    return (0.5 - expit(xi)) / (2 * xi)


def _posterior(
    x: np.ndarray, b: np.ndarray, w: np.ndarray, xi: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Steps 3a and 3d."""
    answered = ~np.isnan(x)
    centred, lam, b = np.where(answered, x - 0.5, 0), answered * _lambda(xi), b[:, None]
    precision = np.eye(w.shape[-1]) - 2 * np.einsum("gnm,gmi,gmj->gnij", lam, w, w, optimize=True)
    pull = (centred + 2 * lam * b) @ w
    cov = np.linalg.inv(precision)
    mu = np.einsum("gnij,gnj->gni", cov, pull)
    terms = answered * (log_expit(xi) - xi / 2) - lam * xi**2 + centred * b + lam * b**2
    return mu, cov, terms.sum(-1) + (np.linalg.slogdet(cov)[1] + (mu * pull).sum(-1)) / 2


def _moments(mu: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (traits, 1)."""
    first = np.concatenate([mu, np.ones((*mu.shape[:2], 1))], axis=-1)
    second = first[..., :, None] * first[..., None, :]
    second[..., :-1, :-1] += cov
    return first, second


def _xi(b: np.ndarray, w: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Step 3b."""
    both = np.concatenate([w, b[..., None]], axis=-1)
    return np.sqrt(np.einsum("gmi,gnij,gmj->gnm", both, second, both, optimize=True))


def _free_step(quadratic: np.ndarray, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Step 3c."""
    both = np.linalg.solve(quadratic, linear[..., None])[..., 0]
    return both[..., -1], both[..., :-1]


def _shared_step(quadratic: np.ndarray, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Step 3c with one system per item, in its slopes and all its classes' intercepts."""
    n_classes, n_items, d = *linear.shape[:2], linear.shape[-1] - 1
    matrix = np.zeros((n_items, d + n_classes, d + n_classes))
    target = np.zeros((n_items, d + n_classes))
    for g in range(n_classes):
        place = np.append(np.arange(d), d + g)
        matrix[:, place[:, None], place] += quadratic[g]
        target[:, place] += linear[g]
    both = np.linalg.solve(matrix, target[..., None])[..., 0]
    return both[:, d:].T, np.broadcast_to(both[:, :d], (n_classes, n_items, d))
