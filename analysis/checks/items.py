"""Item fit: Orlando and Thissen's S-X², and the mean squares infit and outfit."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.linalg import block_diag
from scipy.special import chdtrc

from latentzoo.analysis.checks.nodes import Group, NodeModel, check_items
from latentzoo.analysis.checks.persons import at_scores, mean_squares
from latentzoo.backend.quadrature import Grid
from latentzoo.data.messages import warn
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.progress import tracked_map
from latentzoo.inference.running.threads import in_float64

_MOST_WORK = 6e9  # for S-X²: sum scores by answers, with a gap counted once for each node


@in_float64
def item_fit(fit: Fit) -> pd.DataFrame:
    """Find the items that the model describes badly.

    S-X² compares an item's observed and expected answers among the rows of each sum score and
    group, with cells merged until each expects 1. A row with gaps is spread over the scores and
    answers that it might have had. Frequencies count as rows. With gaps or a survey's design, the
    statistic is scaled and shifted to the mean and variance of its chi-square.

    Args:
        fit: A fit of classes or traits to binary and ordinal items. A posterior is checked at the
            maximum of the likelihood.

    Returns:
        A DataFrame by item: `s_x2`, `df` and `p_value`, which is NaN without degrees of freedom.
        `outfit` is the weighted mean of the answers' squared standardised residuals, at the traits
        that `person_fit` takes, and `infit` also weights them by their variances. Above 1, answers
        are noisier than the model expects.

    Example:
        >>> lz.item_fit(trait_fit).sort_values("p_value")
    """
    check_items(fit, "lz.item_fit", ordered=True)
    model = NodeModel(fit, "lz.item_fit")
    layout = model.layout
    statistics, df = np.full(len(layout.sizes), np.nan), np.zeros(len(layout.sizes), int)
    work = model.codes.size + (model.codes < 0).sum() * len(model.groups[0].probs)
    if work * layout.n_logits > _MOST_WORK:
        warn("S-X² is left out, since it would take too long with so many items and gaps.")
    else:
        tables = [_ScoreTables(model, group) for group in model.groups]
        counts = _n_parameters(model)

        def test(item: int) -> None:
            residuals, n_free = zip(*(table.residuals(item) for table in tables), strict=True)
            df[item] = left = max(sum(n_free) - counts[item], 0)
            if left:
                residuals = block_diag(*residuals)
                plain = ((np.hstack([table.weights for table in tables]) @ residuals) ** 2).sum()
                statistics[item] = plain if model.is_simple else model.adjusted(residuals, left)

        tracked_map("Items", test, layout.varying, shown=True)
    table = {"s_x2": statistics, "df": df, "p_value": chdtrc(df, statistics)}
    table |= mean_squares(at_scores(model.fit, fit.responses)[1])
    return pd.DataFrame(table, fit._coordinates["item"])


def _n_parameters(model: NodeModel) -> np.ndarray:
    """Count each item's free parameters by its leverage, so that a shared one counts in part."""
    nodes = np.random.default_rng(0).standard_normal((32, model.rule.nodes.shape[1]))
    rule = Grid(nodes, np.zeros(len(nodes)))
    slopes = np.vstack([model.jacobian(group, _probs, rule=rule) for group in model.groups])
    items = np.resize(model.layout.item_of, len(slopes))
    return np.ceil(np.bincount(items, (model.span(slopes) ** 2).sum(1)) - 1e-4).astype(int)


def _probs(masses: Array, probs: Array) -> Array:
    return probs.ravel()


class _ScoreTables:
    """The tables of sum score by answer, for the items in one group."""

    def __init__(self, model: NodeModel, group: Group) -> None:
        layout = model.layout
        self.codes, self.weights = model.codes[group.rows], model.weights[group.rows]
        self.sizes, self.top, self.probs = (
            layout.sizes,
            layout.n_logits,
            layout.by_item(group.probs, 0),
        )
        self.prior, self.gappy = group.shares @ group.masses, (self.codes < 0).any(1)
        chosen = self.codes[self.gappy][:, layout.item_of] == layout.level_of
        self.posteriors = group.posteriors(self.gappy, chosen)
        # A sum's Fourier transform is the product of its terms'. An odd length avoids zeros.
        self.length = self.top + 1 + self.top % 2
        self.logs = np.log(np.fft.rfft(self.probs, self.length).T + 1e-300)
        self.scores = 1.0 * (self.codes.clip(0).sum(1)[:, None] == np.arange(self.top + 1))
        ones = np.ones((len(self.prior), 1))
        self.scores[self.gappy] = self._joint(self.codes[self.gappy], self.posteriors, ones)[..., 0]

    def _joint(self, codes: np.ndarray, masses: np.ndarray, probs: np.ndarray) -> np.ndarray:
        """Return the (row, score, level) distribution of one more item, which has (node, level)
        `probs`, and of its sum with the `codes`, whose gaps are unknown."""
        parts = np.array([(masses * np.exp((codes < 0) @ logs)) @ probs for logs in self.logs])
        known = codes.clip(0).sum(1)[:, None] + np.arange(probs.shape[1])
        parts *= np.exp(-2j * np.pi * np.multiply.outer(range(len(parts)), known) / self.length)
        return np.fft.irfft(parts, self.length, 0)[: self.top + 1].swapaxes(0, 1).clip(1e-300)

    def residuals(self, item: int) -> tuple[np.ndarray, int]:
        """Return each row's part in the Pearson residuals of the merged cells, and how many of
        those cells are free."""
        size, absent = self.sizes[item], self.codes[:, item] < 0
        others = np.vstack([np.full(len(self.sizes), -1), self.codes[absent]])
        others[:, item], masses = 0, np.vstack([self.prior, self.posteriors[absent[self.gappy]]])
        joint = self.scores[..., None] * (self.codes[:, item, None, None] == np.arange(size))
        found = self._joint(others, masses, self.probs[:, item, :size])
        given, joint[absent] = found[0] / found[0].sum(1, keepdims=True), found[1:]
        expected = (self.weights @ self.scores)[:, None] * given
        cells, n_free = _merged(expected)
        excess = (joint - self.scores[..., None] * given).reshape(len(joint), -1)
        return excess @ (cells / np.sqrt(expected.ravel() @ cells)), n_free


def _merged(expected: np.ndarray) -> tuple[np.ndarray, int]:
    """Merge a (score, level) table's sparse cells, by the rules of mirt. Return a matrix that sums
    the flattened table into the new cells, and their number less the number of lines."""
    size, top = expected.shape[1], len(expected) - 1
    labels = np.tile(np.arange(size), (top + 1, 1))  # each cell's column in its line of the table

    def totals(line: list[int]) -> np.ndarray:
        return np.bincount(labels[line].ravel(), expected[line].ravel())

    def smaller_neighbour(values: Any, at: int) -> int:
        return min({at - 1, at + 1} & {*range(len(values))}, key=lambda k: (values[k], k))

    # The extreme scores settle the answer. Those beside them rule out some levels, and are merged.
    lines, line = list[list[int]](), []
    for score in range(1, top):
        line.append(score)
        if size - 1 <= score <= top - size and expected[line].sum() >= 1.5:
            lines, line = [*lines, line], []
    if expected[line].sum() >= 1.5 or not lines:
        lines.append(line)
    else:
        lines[-1] += line
    for line in lines:
        while len(counts := totals(line)) > 2 and counts.min() < 1:
            at = int(counts.argmin())
            labels[line] -= labels[line] >= max(at, smaller_neighbour(counts, at))
    for last in range(size - 1, 1, -1):  # a last column that few lines fill joins the one before
        filled = [totals(line)[last] for line in lines if len(totals(line)) > last]
        if sum(filled) >= np.ceil(len(lines) / 10) and len(filled) >= len(lines) / 20:
            break
        labels[labels == last] -= 1
    while len(lines) > 1 and any(is_sparse := [totals(line).min() < 1 for line in lines]):
        at = is_sparse.index(True)
        lines[smaller_neighbour([totals(line).sum().round(6) for line in lines], at)] += lines[at]
        del lines[at]
    lines = [line for line in lines if line and totals(line).min() >= 1]
    masks = [np.where(np.isin(range(top + 1), line)[:, None], labels, -1) for line in lines]
    cells = [mask == column for mask in masks for column in range(mask.max() + 1)]
    return np.reshape(cells, (-1, labels.size)).T, len(cells) - len(lines)
