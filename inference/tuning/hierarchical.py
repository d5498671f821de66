"""Tuning for the hierarchical mixture.

A covariance matrix has the Cholesky factor L @ D, where D is diagonal and L has a diagonal of ones.
The optimiser uses the logs of D's entries, "log_scales", and those under L's diagonal, "shears".
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from math import comb

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend.coding import TINY, AnyArray, Params
from latentzoo.backend.parameters.axes import Shapes
from latentzoo.backend.parameters.regression import Regression
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.data.messages import listing
from latentzoo.inference.tuning.base import Tuning, is_certain, squared_distances
from latentzoo.inference.tuning.rows import FamilyTuning
from latentzoo.inference.tuning.transforms import unit_triangles
from latentzoo.models.terms import Terms, state_covariances, with_associations

_CERTAIN_LOGIT = 13.8  # the size of the logit of a probability of 1e-6
_FEW_ROWS = 5  # a narrow state needs this many rows per continuous item, and as many again
_NARROW = 0.01  # the ratio of a narrow state's variance to the pooled one, in some direction
_MOST_LABELS = 5  # more labels have too many permutations to sum over at every step


@dataclass(frozen=True)
class HierarchicalTuning(FamilyTuning):
    @classmethod
    def suits(cls, program: SizedModel) -> bool:
        model = program.model
        return not (model.class_effects or model.attribute_covariates or program.layout.n_known)

    @classmethod
    def relative(cls, program: SizedModel) -> Tuning:
        simpler = replace(program.model, class_effects=False, attribute_covariates=None)
        return cls(replace(program, model=simpler))

    @cached_property
    def terms(self) -> Terms:
        return Terms(self.program.layout)

    @cached_property
    def regressions(self) -> tuple[Regression, ...]:
        """Return the regressions for class membership, state membership and the answers."""
        return self.program.model._regressions(self.program.layout)

    @property
    def has_states(self) -> bool:
        return "state" in self.program.outline.latents

    @property
    def n_continuous(self) -> int:
        return len(self.program.layout.continuous)

    @property
    def has_one_covariance(self) -> bool:
        """Return whether all the states share their covariance matrix."""
        return self.program.model.covariance.startswith("shared")

    @property
    def _n_joint(self) -> int:
        """Return the number of items whose means and covariances are estimated together."""
        return 1 if self.program.model.covariance.endswith("diagonal") else self.n_continuous

    @property
    def shapes(self) -> Shapes:
        shapes = super().shapes
        if shapes.pop("covariances", None):
            n_matrices = 1 if self.has_one_covariance else self.program.n_states
            shapes["log_scales"] = n_matrices, self.n_continuous
            shapes["shears"] = n_matrices, comb(self._n_joint, 2)
        return shapes

    def coordinates(self, params: Params, floor: float) -> Params:
        parts = super().coordinates(params, floor)
        if "noise_variances" in params:
            parts["noise_variances"] = np.log(params["noise_variances"]) / 2
        elif self.n_continuous:
            factors = np.linalg.cholesky(params["covariances"][: self.shapes["shears"][0]])
            scales = np.linalg.diagonal(factors)
            parts["log_scales"] = np.log(scales)
            parts["shears"] = (factors / scales[:, None])[:, *np.tril_indices(self._n_joint, -1)]
        return parts

    def parameters(self, parts: Params) -> Params:
        xp, params = parts["weights"].__array_namespace__(), super().parameters(parts)
        if "noise_variances" in parts:
            params["noise_variances"] = xp.exp(2 * parts["noise_variances"])
        elif size := self.n_continuous:
            factors = unit_triangles(parts["shears"], size) * xp.exp(parts["log_scales"])[:, None]
            shape = self.program.n_states, size, size
            params["covariances"] = xp.broadcast_to(factors @ factors.mT, shape)
        return params

    def rough_information(self, parts: Params) -> Params:
        params, terms, on_terms = self.parameters(parts), self.terms, self.regressions[2]
        case_size = self.program.layout.case_size
        rows = case_size * self.state_shares(params)[:, None] + 1e-3
        means = terms.means(with_associations(params["intercepts"], params.get("associations")))
        probs, scatter = means[:, : terms.layout.n_logits], jnp.zeros((self.program.n_states, 0))
        if self.n_continuous:
            scatter = jnp.linalg.diagonal(state_covariances(params))
        of_terms = [probs * (1 - probs) + 0.01, means[:, terms.of_counts] + 0.01, 1 / scatter]
        of_intercepts = rows * jnp.concat(of_terms, axis=1)
        of_situations = of_intercepts[:, None] if on_terms.by_group else of_intercepts.sum(0)
        per_matrix = case_size if self.has_one_covariance else rows
        return {
            "weights": 4.0,
            "state_probs": 4 * case_size * params["weights"][:, None],
            "intercepts": of_intercepts,
            "associations": 0.05 * case_size,
            "situation_effects": of_situations / max(on_terms.n_situations, 1),
            "covariate_effects": of_intercepts.sum(0),
            "class_covariate_effects": 1 / self.program.n_classes,
            "state_covariate_effects": case_size / self.program.n_states,
            "state_situation_effects": 1 / self.program.n_states,
            "log_scales": 2 * per_matrix,
            "shears": per_matrix,
            "noise_variances": 2 * rows,
            "loadings": (rows / scatter)[..., None],
        }

    def at_limit(self, params: Params) -> Params:
        logits, places = params["intercepts"], np.arange(len(self.terms))
        low = (logits < -_CERTAIN_LOGIT) & (places < self.terms.of_counts.stop)
        high = (logits > _CERTAIN_LOGIT) & (places < self.terms.of_counts.start)
        reported = self.program.report(params)
        names = reported.keys() & {"probs", *["state_probs"] * self.has_states}
        return {"intercepts": low | high} | {name: is_certain(reported[name]) for name in names}

    def is_spurious(self, params: Params, n_units: float) -> bool:
        """Return whether a state's covariance is singular, or is narrow and rests on few rows."""
        if not self.n_continuous:
            return False
        covariances, shares = state_covariances(params), self.state_shares(params)
        is_regular = np.isfinite(covariances).all() and np.linalg.eigvalsh(covariances).min() > 1e-9
        if not is_regular or self.has_one_covariance:
            return not is_regular
        whitener = np.linalg.inv(np.linalg.cholesky(np.average(covariances, 0, shares)))
        narrow = np.linalg.eigvalsh(whitener @ covariances @ whitener.T)[:, 0] < _NARROW
        regression, n_rows = self.regressions[2], n_units * self.program.layout.case_size
        # A narrow state outweighs the others, and so can bend shared effects to its own rows.
        spare = n_rows * shares - max(regression.n_situations, 1) - regression.n_covariates
        return bool((narrow & (spare < _FEW_ROWS * (self._n_joint + 1))).any())

    def warnings(self, params: Params) -> list[str]:
        empty = np.flatnonzero(self.state_shares(params) < 1e-8)
        note = f"State {listing(empty)} emptied, so its parameters mean nothing. Fit fewer states."
        return [note] if self.has_states and len(empty) else []

    def state_shares(self, params: Params) -> AnyArray:
        """Return the (..., state) shares of the rows, with the regressions' effects set to 0."""
        return self.program.shares(params, "state" if self.has_states else "class")

    def distances(self, params: Params, reference: Params, axis: str) -> AnyArray:
        """Return rough squared Hellinger distances. For classes, align the states first."""
        if axis == "class" and self.has_states:
            return self.program.layout.case_size * self._class_distances(params, reference)
        return self._state_distances(params, reference)

    def log_labelling_weight(self, params: Params, mode: Params) -> Array | float:
        kinds = [self._state_distances, self._class_distances][: 1 + self.has_states]
        return sum(_log_preference(between(params, mode), between(mode, mode)) for between in kinds)

    def _state_distances(self, params: Params, reference: Params) -> AnyArray:
        xp, normals = params["weights"].__array_namespace__(), self.terms.of_continuous

        def profiles(these: Params) -> AnyArray:
            means = self.terms.means_by_situation(these)
            parts = [xp.sqrt(means[..., : normals.start] + TINY)]
            if self.n_continuous:
                variances = xp.linalg.diagonal(state_covariances(reference))
                within = self.state_shares(reference) @ variances
                parts.append(means[..., normals] / (2 * xp.sqrt(within)))
            flat = xp.concat(parts, axis=-1).reshape(*means.shape[:-2], -1)
            flat = flat / np.sqrt(means.shape[-2])
            if not self.n_continuous:
                return flat
            covariances = state_covariances(these)
            deviations = xp.sqrt(xp.linalg.diagonal(covariances))
            correlations = covariances / deviations[..., None] / deviations[..., None, :]
            shapes = [xp.log(deviations) / 2, correlations.reshape(*flat.shape[:-1], -1) / 4]
            return xp.concat([flat, *shapes], axis=-1)

        return squared_distances(profiles(params), profiles(reference))

    def _class_distances(self, params: Params, reference: Params) -> AnyArray:
        xp = params["weights"].__array_namespace__()

        def profiles(these: Params) -> AnyArray:
            odds = these["state_probs"][..., None, :] + TINY
            if self.regressions[1].by_group:
                odds = odds * xp.exp(these[self.regressions[1].of_situations])
            probs = odds / odds.sum(-1, keepdims=True)
            return xp.sqrt(probs / probs.shape[-2]).reshape(*probs.shape[:-2], -1)

        return squared_distances(profiles(params), profiles(reference))


def _log_preference(distances: Array, within_reference: Array) -> Array | float:
    """Return the log-probability of the present labelling, among all permutations of the labels. A
    permutation is likelier the nearer it brings the classes to those of the reference."""
    size = len(distances)
    if not 1 < size <= _MOST_LABELS:
        return 0.0
    nearest = jnp.where(np.eye(size, dtype=bool), jnp.inf, within_reference).min()
    totals = distances[np.arange(size), np.array([*permutations(range(size))])].sum(1)
    return jax.nn.log_softmax(-10 * totals / (nearest + 0.02))[0]
