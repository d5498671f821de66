"""A fit's model on a grid of classes and traits, as M2 and S-X² need it, and their common test.

Both statistics are the squared length of a weighted sum of residuals, one for each row. Gaps are
replaced by their expectations given the row's answers, so that a residual has a mean of 0 if they
are missing at random.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import softmax

from latentzoo.analysis.checks.identification import row_scores
from latentzoo.analysis.readouts.averaging import prior_rule
from latentzoo.analysis.uncertainty.standard_errors import is_shrunk
from latentzoo.backend.layout import Side
from latentzoo.backend.quadrature import Grid
from latentzoo.data.messages import listing, warn
from latentzoo.inference.estimation import GIVEN
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.tuning.base import Tuning

_FEWEST_DF = 20  # of a design, for its clusters to estimate the statistics' variance


class Group(NamedTuple):
    """The distinct rows of one group, or of all the data, and their model at the nodes."""

    rows: np.ndarray  # positions among the fit's distinct rows
    side: Side  # for each row, or for one that stands for all
    shares: np.ndarray  # the share of the group's weight that each row of `side` stands for
    masses: np.ndarray  # (row of `side`, node): prior probabilities
    probs: np.ndarray  # (node, response)

    def priors(self, picks: Any) -> np.ndarray:
        """Return the (row, node) prior probabilities of these rows, or one line if all share it."""
        return self.masses[picks] if len(self.masses) > 1 else self.masses

    def posteriors(self, picks: Any, chosen: np.ndarray) -> np.ndarray:
        """Return the same given (row, response) indicators of the levels that were `chosen`."""
        logs = np.log(self.priors(picks) + 1e-300) + chosen @ np.log(self.probs.T + 1e-300)
        return softmax(logs, axis=1)


class NodeModel:
    """The model of a fit at the maximum of its likelihood, with one grid for each group."""

    def __init__(self, fit: Fit, name: str) -> None:
        check_items(fit, name)
        program = fit._program
        if program.parents() & program.varies_by_row() - {"group"}:
            raise ValueError(f"{name} is not for items that depend directly on covariates.")
        self.fit = fit = fit._at_maximum
        self.problem, self.rule = fit._problem(), prior_rule(fit, fine=False)
        self.layout, self.tuning = program.layout, self.problem.tuning
        self.codes, side, _ = self.problem.by_row
        self.weights, self.point = self.problem.weights, self.tuning.to_free(fit._estimate)
        self.groups, labels = [], side.get("group", np.zeros(len(self.codes)))
        for label in np.unique(labels[self.weights > 0]):
            rows = np.flatnonzero((labels == label) & (self.weights > 0))
            some = rows if side.keys() - {"group"} else rows[:1]
            given = {key: values[some] for key, values in side.items()}
            shares = self.weights[some] / self.weights[some].sum()
            table = _table(self.tuning, self.point, self.rule, given, shares)
            self.groups.append(Group(rows, given, shares, *map(np.asarray, table)))
        self.is_simple = not (fit._units.is_survey or (self.codes[self.weights > 0] < 0).any())
        expected = sum(len(one.rows) * one.shares @ one.masses @ one.probs for one in self.groups)
        unseen = ~(self.codes[:, self.layout.item_of] == self.layout.level_of).any(0)
        if unused := list(compress(program.labels["response"], unseen & (expected < 1e-3))):
            raise ValueError(
                f"Nobody chose {listing(unused)}, and the fit rules that out, so {name} would "
                "count empty cells. Fit again without declaring such levels."
            )
        if fit._units.clusters is not None and fit._units.df < _FEWEST_DF:
            warn(f"With so few clusters, {name} rejects a true model too often.")

    def jacobian(self, group: Group, function: Callable, *arguments: Any, rule: Any = None) -> Any:
        """Differentiate `function(masses, probs, *arguments)` along the free coordinates, which
        make the last dimension of the result. The masses are averaged over the group's rows."""
        given = rule or self.rule, group.side, group.shares
        return np.asarray(_jacobian(self.tuning, function, self.point, given, arguments)).T

    def span(self, columns: np.ndarray) -> np.ndarray:
        """Return an orthonormal basis for derivatives along the free coordinates. It is empty
        for values that were given, and not estimated."""
        lengths = np.linalg.norm(columns, axis=0)
        moving = lengths > 1e-10 * lengths.max(initial=0)
        basis, values, _ = np.linalg.svd(columns[:, moving] / lengths[moving], full_matrices=False)
        n_estimated = 0 if self.fit.method == GIVEN else self.fit.n_parameters
        return basis[:, values > 1e-11][:, :n_estimated]

    def adjusted(self, residuals: np.ndarray, df: int) -> float:
        """Return a statistic with the mean and variance of a chi-square on `df`, from standardised
        residuals for the groups' rows in turn.

        The residuals are regressed on the rows' scores, which allows for the estimation. The first
        two moments of their squared total then follow from their covariance under the design.
        """
        units, rows = self.fit._units, np.concatenate([group.rows for group in self.groups])
        roots, basis = np.sqrt(self.weights[rows])[:, None], self._score_basis[rows]
        residuals = residuals - basis @ (basis.T @ (roots * residuals)) / roots
        total, counts = self.weights[rows] @ residuals, np.bincount(units.places, units.counts)
        leverages = np.minimum((basis**2).sum(1) / counts[rows], 0.9)[:, None]
        values = np.zeros((len(self.codes), len(total)))
        values[rows] = (residuals - total / self.weights.sum()) / np.sqrt(1 - leverages)
        root, squares = units.root(values), np.bincount(units.places, units.squares)[rows]
        mean, own = (root**2).sum(), (squares * (values[rows] ** 2).sum(1)) ** 2 / counts[rows]
        # The product of a row or a cluster with itself belongs to the mean, and not the variance.
        spread = ((root @ root.T) ** 2).sum() - max(own.sum(), mean**2 / units.df)
        if units.clusters is None:  # a true model's residuals then vary no more than weights allow
            most = (squares / self.weights[rows]).max()
            mean, spread = min(mean, most * df), min(spread, most * min(mean, most * df))
        return max(float(df + (total @ total - mean) * np.sqrt(df / max(spread, 1e-300))), 0.0)

    @cached_property
    def _score_basis(self) -> np.ndarray:
        rule = self.problem.rule(self.problem.quadrature.standard)
        rows = self.problem.rows.padded(self.problem.rows.padded_length())
        scores = np.asarray(row_scores(self.tuning, self.point, rule, rows))[: len(self.codes)]
        return self.span(np.sqrt(self.weights)[:, None] * scores)


def check_items(fit: Fit, name: str, ordered: bool = False) -> None:
    """Refuse a fit unless its items are categorical, and independent given a row's latents."""
    program = fit._row_program
    unsuited = ("continuous", "count", *["nominal"] * ordered)
    if others := [item.name for item in fit.responses.items if item.kind in unsuited]:
        kinds = "binary and ordinal" if ordered else "categorical"
        raise ValueError(
            f"{name} is for {kinds} items, and {listing(others)} are not. Use "
            "lz.bivariate_residuals, or order any levels in lz.Responses(frame, ordinal={...})."
        )
    if program.layout.n_blocks or any(site.kind == "joint" for site in program.outline.observed):
        raise ValueError(f"{name} is not for a block effect or associated items.")
    if is_shrunk(fit._at_maximum):
        warn(f"{fit.method!r} shrinks the slopes, which may show as misfit. Use method='ml'.")


@partial(jax.jit, static_argnums=0)
def _table(
    tuning: Tuning, point: Array, rule: Grid, side: Side, shares: Array
) -> tuple[Float[Array, "row node"], Float[Array, "node response"]]:
    """Return the rows' prior masses and the levels' probabilities, at every class's nodes. All rows
    share the nodes, which cover the mixture of their traits' priors."""
    program, params = tuning.program, tuning.from_free(point)
    traits = jnp.broadcast_to(rule.nodes, (program.n_classes, *rule.nodes.shape))
    logs = rule.log_weights
    if (prior := program.trait_prior(params, side)) is not None:
        means, factors = (jnp.moveaxis(part, -1, 0) for part in prior)  # rows come first
        centre = (shares[:, None, None] * means).sum(0)
        spreads = factors @ factors.mT + (means - centre)[..., None] * (means - centre)[:, :, None]
        spread = (shares[:, None, None, None] * spreads).sum(0)
        traits = jax.lax.stop_gradient(centre[:, None] + traits @ jnp.linalg.cholesky(spread).mT)
        standard = (traits - means[:, :, None]) @ jnp.linalg.inv(factors).mT
        logs = jax.nn.log_softmax(logs + (rule.nodes**2 - standard**2).sum(-1) / 2)

    def at_node(member: Any, at: Array) -> Array:
        first = {name: values[0] for name, values in side.items()}
        return program.expectations(
            program.distributions(params, {"class": member, "traits": at}, first)
        )

    probs = jax.vmap(jax.vmap(at_node, (None, 0)))(np.arange(len(traits)), traits)
    masses = jax.nn.softmax(program.class_log_probs(params, side).T)[..., None] * jnp.exp(logs)
    masses = masses.reshape(len(masses), -1)
    return jnp.broadcast_to(masses, (len(shares), masses.shape[1])), jax.lax.collapse(probs, 0, 2)


@partial(jax.jit, static_argnums=(0, 1))
def _jacobian(tuning: Tuning, function: Callable, point: Array, given: Any, arguments: Any) -> Any:
    def at(free: Array) -> Array:
        masses, probs = _table(tuning, free, *given)
        return function(given[-1] @ masses, probs, *arguments)

    return jax.lax.map(jax.linearize(at, point)[1], jnp.eye(len(point)))
