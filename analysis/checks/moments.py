"""Maydeu-Olivares and Joe's M2: a test of fit on the moments of single items and of pairs."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, orth
from scipy.special import chdtrc

from latentzoo.analysis.checks.nodes import Group, NodeModel
from latentzoo.backend.indicators import row_slices
from latentzoo.backend.layout import Layout
from latentzoo.data.messages import choice, warn
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.threads import in_float64

_MOST_MOMENTS = 6000
_MOST_RESIDUALS = 2e8  # moments by rows, unless their total is all that is needed


class M2(NamedTuple):
    """The result of `m2`.

    Attributes:
        statistic, df, p_value: The chi-square test.
        rmsea: The root mean square error of approximation.
        srmsr: The root mean square of the items' observed correlations less the model's.

    Example:
        >>> lz.m2(trait_fit).rmsea
    """

    statistic: float
    df: int
    p_value: float
    rmsea: float
    srmsr: float


@in_float64
def m2(fit: Fit, kind: str | None = None) -> M2:
    """Test whether the model reproduces the items' means and products, in each group.

    Unlike `chi_square`, it holds however sparse the table is. Gaps are replaced by their
    expectations given the row's answers, which dilutes `rmsea` and `srmsr`. Frequencies count as
    rows. With gaps, covariates or a survey's design, the statistic is scaled and shifted to the
    mean and variance of its chi-square.

    Args:
        fit: A fit of classes or traits to categorical items. A posterior is checked at the maximum
            of the likelihood.
        kind: For ordinal items, "M2*" tests each one's mean and "C2" the share of each level. By
            default it is "M2*" unless that has no degrees of freedom.

    Returns:
        An `M2`.

    Example:
        >>> lz.m2(trait_fit).p_value
    """
    model = NodeModel(fit, "lz.m2")
    moments = _Moments(model.layout, choice("kind", "M2*" if kind is None else kind, ("M2*", "C2")))
    whiteners, slopes, tested = [], [], moments.pairs[:, moments.tested]
    is_simple = model.is_simple and all(len(group.shares) == 1 for group in model.groups)
    count = tested.shape[1] * len(model.groups)
    most = _MOST_MOMENTS if is_simple else min(_MOST_MOMENTS, _MOST_RESIDUALS / len(model.codes))
    if not 1 < count <= most:
        raise ValueError(f"M2 can test 2 to {most:,.0f} moments of these rows, not {count:,}.")
    for group in model.groups:
        values, vectors = np.linalg.eigh(moments.covariance(group))
        kept, size = values > 1e-13 * values[-1], model.weights[group.rows].sum()
        whiteners.append(vectors[:, kept] / np.sqrt(size * values[kept]))
        slopes.append(size * model.jacobian(group, _expected, moments.basis, tested))
    whitener = block_diag(*whiteners)
    fitted = orth(whitener.T @ model.span(np.vstack(slopes)))
    if (df := whitener.shape[1] - fitted.shape[1]) < 1:
        if kind or max(model.layout.sizes) < 3:
            raise ValueError("M2 has no degrees of freedom with so few items. Use lz.chi_square.")
        warn("M2* has no degrees of freedom with so few items, so this is C2.")
        return m2(fit, "C2")
    parts, squares, size = [], 0.0, model.weights.sum()
    for group in model.groups:
        weights, total, of_rows = model.weights[group.rows], np.zeros(moments.pairs.shape[1]), []
        for picks in row_slices(len(weights), len(group.probs) + len(total), 2**22):
            found = moments.residuals(group, picks, model.codes[group.rows[picks]])
            total += weights[picks] @ found
            of_rows += [] if is_simple else [found]  # a simple sample needs only the total
        parts.append(np.vstack(of_rows or [total])[:, moments.tested])
        expected = _expected(group.shares @ group.masses, group.probs, moments.basis, moments.pairs)
        seen, implied = map(moments.correlations, (expected + total / weights.sum(), expected))
        squares += weights.sum() * np.mean((seen - implied) ** 2)
    residuals = block_diag(*parts) @ (whitener - whitener @ fitted @ fitted.T)
    statistic = float((residuals.sum(0) ** 2).sum()) if is_simple else model.adjusted(residuals, df)
    rmsea = np.sqrt(max(statistic / df - 1, 0) / (size - 1))
    return M2(statistic, df, *map(float, [chdtrc(df, statistic), rmsea, np.sqrt(squares / size)]))


def _expected(masses: Any, probs: Any, basis: Any, pairs: Any) -> Any:
    """Return the expected product of each of the `pairs` of features, which `basis` defines."""
    features = probs @ basis
    return (masses * features.T @ features)[pairs[0], pairs[1]]


class _Moments:
    """The moments, each a product of two features: functions of the answers to different items.

    The features are the constant 1; the items' scores, or a nominal item's indicators; their
    squares; and the features whose means are tested. The moments are the features' means, and then
    the products of scores.
    """

    def __init__(self, layout: Layout, kind: str) -> None:
        self.layout, item_of, level_of = layout, layout.item_of, layout.level_of
        levels = np.arange(len(item_of))[:, None] == layout.others
        is_nominal = np.isin(item_of, layout.of_kind("nominal"))
        leading = np.flatnonzero((level_of == 1) | (is_nominal & (level_of > 0)))
        whole = (item_of[:, None] == item_of[leading]) * level_of[:, None]
        scores = np.where(is_nominal[leading], levels[:, np.isin(layout.others, leading)], whole)
        singles = levels if kind == "C2" else scores
        self.basis = np.c_[np.ones(len(levels)) / len(layout.sizes), scores, scores**2, singles]
        self.items = np.array([-1, *item_of[self.basis[:, 1:].argmax(0)]])
        self.n_scores, means = len(leading), np.arange(1, len(self.items))
        self.crossed = np.array(np.nonzero(item_of[leading, None] < item_of[leading])) + 1
        self.pairs = np.hstack([[means, 0 * means], self.crossed])
        self.tested = slice(2 * self.n_scores, None)

    def residuals(self, group: Group, picks: slice, codes: np.ndarray) -> np.ndarray:
        """Return each row's moments, expected given its answers, less those expected beforehand."""
        (first, second), means = self.pairs, group.probs @ self.basis
        chosen = codes[:, self.layout.item_of] == self.layout.level_of
        posteriors, products = group.posteriors(picks, chosen), means[:, first] * means[:, second]
        gaps = (codes[:, self.items] < 0) & (self.items >= 0)
        features = np.where(gaps, posteriors @ means, chosen @ self.basis)
        features[:, 0], both = 1, gaps[:, first] & gaps[:, second]
        found, some = features[:, first] * features[:, second], both.any(1)
        found[both] = (posteriors[some] @ products)[both[some]]
        return found - group.priors(picks) @ products

    def covariance(self, group: Group) -> np.ndarray:
        """Return the covariance of a complete row's tested moments. It is that of their means
        between the nodes, plus a term for each item that two moments share."""
        masses, means = group.shares @ group.masses, group.probs @ self.basis
        pairs = self.pairs[:, self.tested]
        products = means[:, pairs[0]] * means[:, pairs[1]]
        products -= masses @ products
        total, used = masses * products.T @ products, np.isin(range(len(self.items)), pairs)
        left, right = np.nonzero((self.items[:, None] == self.items) & np.outer(used, used))
        left, right = left[1:], right[1:]  # the constant does not vary
        within = group.probs @ (self.basis[:, left] * self.basis[:, right])
        within -= means[:, left] * means[:, right]
        for one, other, weights in zip(left, right, masses * within.T, strict=True):
            partners = weights * means.T @ means
            partners[left, right] += weights @ within / 2  # two shared items are met twice
            (at, rows), (to, columns) = np.nonzero(pairs == one), np.nonzero(pairs == other)
            picked = np.ix_(pairs[1 - at, rows], pairs[1 - to, columns])
            total[np.ix_(rows, columns)] += partners[picked]
        return total

    def correlations(self, moments: np.ndarray) -> np.ndarray:
        """Return the correlation of each two scores, from all the `moments`."""
        first, second = self.crossed - 1
        means, squares = np.split(moments[: 2 * self.n_scores], 2)
        deviations = np.sqrt(np.maximum(squares - means**2, 1e-12))
        covariances = moments[-len(first) :] - means[first] * means[second]
        return covariances / (deviations[first] * deviations[second])
