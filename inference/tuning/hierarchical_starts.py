"""Starting points for the hierarchical mixture."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from latentzoo.backend.coding import Params
from latentzoo.data.nesting import Nested
from latentzoo.inference.moments.clustering import spread_rows
from latentzoo.inference.tuning.hierarchical import HierarchicalTuning
from latentzoo.inference.tuning.starts import choose_two

_MOST_CELLS = 2**20  # the most entries in the subset of cases that starts are drawn from


class NestedStarts:
    """Starts that place the states at the residuals of rows or cases from a one-state model."""

    def __init__(
        self, tuning: HierarchicalTuning, data: Nested, rng: Callable[..., np.random.Generator]
    ) -> None:
        self._tuning, self._rng = tuning, rng
        order = rng(0).permutation(np.flatnonzero(data.weights))
        cells = np.cumsum(data.sizes[order]) * len(tuning.terms)
        data = data.take(order[: max(100, cells.searchsorted(_MOST_CELLS))])
        self._base, deviations = _one_state(tuning, data)
        by_case = pd.DataFrame(deviations).groupby(data.cases).mean().to_numpy()
        self._seeds = [
            (np.nan_to_num(deviations), data.weights[data.cases]),
            (np.nan_to_num(by_case), data.weights),
        ]
        spread = pd.DataFrame(deviations).std(ddof=0).fillna(1).to_numpy()
        self._spread = np.maximum(spread, 1e-3)

    @property
    def can_move(self) -> bool:
        return self._tuning.program.n_states > 1

    def fresh(self, index: int) -> Params:
        """Start the states at far-apart cases or rows, or at random. Each finds different
        optima."""
        tuning, rng = self._tuning, self._rng(1, index)
        n_classes, n_states = tuning.program.n_classes, tuning.program.n_states
        shifts = np.zeros((n_states, len(self._spread)))
        if n_states > 1 and index % 3 == 2:
            shifts = 0.4 * self._spread * rng.standard_normal(shifts.shape)
        elif n_states > 1:
            points, weights = self._seeds[1 - index % 3]
            picks = spread_rows(rng, points / self._spread, weights, n_states)
            shifts = (0.6 if index % 3 else 0.9) * points[picks]
            shifts += 0.05 * self._spread * rng.standard_normal(shifts.shape)
        params = self._base | {"intercepts": self._base["intercepts"] + shifts}
        if tuning.has_states:
            probs = rng.dirichlet(np.ones(n_states), n_classes)
            if index % 2 == 0:
                probs += np.eye(n_states)[np.arange(n_classes) % n_states]
            params["state_probs"] = _normalised(probs + 0.5 / n_states)
        variances = np.tile(self._spread[tuning.terms.of_continuous] ** 2, (n_states, 1))
        if "covariances" in params:
            params["covariances"] = variances[:, None] * np.eye(tuning.n_continuous)
        if "noise_variances" in params:
            params["noise_variances"] = variances
        if "loadings" in params:
            noise = rng.standard_normal(params["loadings"].shape)
            params["loadings"] = 0.3 * np.sqrt(variances)[..., None] * noise
        return params

    def moved(self, index: int, solution: Params) -> Params:
        """Remove one state or class of `solution`, and split another or draw a new state."""
        tuning, rng, fresh = self._tuning, self._rng(2, index), self.fresh(index)
        params = {name: values.copy() for name, values in solution.items()}
        has_classes = tuning.program.n_classes > 1 and tuning.has_states
        if has_classes and index % 4 == 3:
            freed, split = choose_two(rng, params["weights"] + 0.01)
            params["weights"][[freed, split]] = params["weights"][split] / 2
            tilt = np.exp(rng.standard_normal(tuning.program.n_states))
            probs = params["state_probs"][split] + 0.05
            params["state_probs"][[freed, split]] = probs * tilt, probs / tilt
        else:
            freed, split = choose_two(rng, tuning.state_shares(params) + 0.01)
            afresh = index % 4 == 0
            for name in params:
                shared = name == "covariances" and tuning.has_one_covariance
                if tuning.program.dims[name][0] == "state" and not shared:
                    params[name][freed] = fresh[name][freed] if afresh else params[name][split]
            shares = params["state_probs" if tuning.has_states else "weights"]
            if afresh:
                shares[..., freed] = 0.5 / tuning.program.n_states
            else:
                tilt = 0.3 * self._spread * rng.standard_normal(len(self._spread))
                params["intercepts"][[freed, split]] += tilt, -tilt
                part = rng.uniform(0.2, 0.8, shares.shape[:-1])
                shares[..., freed] = part * shares[..., split]
                shares[..., split] *= 1 - part
        return self._softened(params)

    def _softened(self, params: Params) -> Params:
        """Move the parameters away from the boundaries, which a run is slow to leave."""
        tuning = self._tuning
        for name in tuning.memberships:
            params[name] = _normalised(_normalised(params[name]) + 0.02)
        discrete = slice(tuning.terms.of_counts.stop)
        intercepts, centre = params["intercepts"], self._base["intercepts"][:, discrete]
        intercepts[:, discrete] = intercepts[:, discrete].clip(centre - 4, centre + 4)
        for regression in tuning.regressions[:2]:
            for name in regression.dims:
                params[name] /= max(1, np.abs(params[name]).max() / 3)
        for name in ("situation_effects", "covariate_effects"):
            if name in params:
                largest = np.abs(params[name][..., discrete]).max(-2, keepdims=True)
                params[name][..., discrete] /= np.maximum(1, largest / 4)
        if "associations" in params:
            params["associations"] = params["associations"].clip(-4, 4)
        return params


def _one_state(tuning: HierarchicalTuning, data: Nested) -> tuple[Params, np.ndarray]:
    """Return rough parameters with all states alike, and the (row, term) residuals from them on the
    scale of the linear predictors, which are NaN for a missing answer."""
    terms, layout, regression = tuning.terms, tuning.program.layout, tuning.regressions[2]
    codes = layout.encode(data.codes)
    chosen = codes[:, layout.item_of[layout.others]] == layout.level_of[layout.others]
    values = np.hstack([chosen, codes[:, terms.item_of[layout.n_logits :]]]).astype(float)
    answered = layout.answered(codes)[:, terms.item_of]
    values, mass = np.where(answered, values, 0), answered * data.weights[data.cases, None]
    logits, counts, normals = slice(layout.n_logits), terms.of_counts, terms.of_continuous

    groups = data.situations + 1 if regression.n_situations else np.zeros(len(codes), int)
    totals, sums = np.zeros((2, regression.n_situations + 1, len(terms)))
    np.add.at(totals, groups, mass)
    np.add.at(sums, groups, mass * values)
    smoothing = np.where(np.arange(len(terms)) < counts.stop, 0.5, 1e-9)
    sizes = np.array(layout.sizes)[terms.item_of]
    means = (sums + smoothing) / (totals + smoothing * sizes)
    predictors = means.copy()
    firsts = terms.by_response(means)[:, layout.others - layout.level_of[layout.others]]
    predictors[:, logits] = np.log(means[:, logits] / firsts)
    predictors[:, counts] = np.log(means[:, counts])

    params = tuning.from_free(np.zeros(tuning.n_coordinates))
    known = predictors[1:] if regression.n_situations else predictors
    params["intercepts"] += known.mean(0)
    if regression.n_situations:
        params["situation_effects"] += known - known.mean(0)
    deviations = (values - means[groups]) * answered
    if regression.n_covariates:
        slopes = np.linalg.lstsq(data.mean_covariates, deviations[:, normals])[0]
        params["covariate_effects"][:, normals] = slopes
        deviations[:, normals] -= data.mean_covariates @ slopes
    deviations[:, logits] *= 4
    deviations[:, counts] = np.log((values[:, counts] + 1) / (means[groups, counts] + 1))
    return params, np.where(answered, deviations, np.nan)


def _normalised(values: np.ndarray) -> np.ndarray:
    return values / values.sum(-1, keepdims=True)
