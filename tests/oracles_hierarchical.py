"""The hierarchical mixture by brute force, from a fit's labelled parameters and a DataFrame."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import latentzoo as lz

ITEMS = ["a", "x", "pet", "b", "n", "y", "c", "z"]
COVARIATES = ["age", "mood", "site"]


def survey(seed, n_cases, situations=("home", "pub", "work"), gaps=0.1):
    """Two classes and two states, with every kind of item. Some rows and answers are missing."""
    rng, rows = np.random.default_rng(seed), []
    for case in range(n_cases):
        age = rng.normal(40, 10)
        kind = rng.random() < expit(0.08 * (age - 45))
        for place, situation in enumerate(situations):
            mood, site = rng.normal(3, 2), rng.choice(["n", "s", "w"])
            state = int(rng.random() < expit(3.5 * kind - 2 + 0.2 * (mood - 3) + 0.3 * place))
            a = rng.random() < expit(2 * state - 1)
            factor = rng.normal()
            rows.append(
                {
                    "who": f"p{case:03}",
                    "where": situation,
                    "age": age,
                    "mood": mood,
                    "site": site,
                    "a": int(a),
                    "x": 100 + 30 * state + 5 * place + 8 * factor + 6 * rng.normal(),
                    "pet": rng.choice(["cat", "dog", "eel"], p=softmax([0, state, -state])),
                    "b": "yes" if rng.random() < expit(1.5 * a - state) else "no",
                    "n": rng.poisson(np.exp(0.5 + state + 0.2 * (site == "s"))),
                    "y": 0.01 * (factor - 2 * state + rng.normal()),
                    "c": int(rng.random() < expit(state + 0.5 * place - 1)),
                    "z": 0.5 * mood + factor + (1 + 0.5 * state) * rng.normal(),
                }
            )
    frame = pd.DataFrame(rows)
    frame[ITEMS] = frame[ITEMS].mask(rng.random((len(frame), len(ITEMS))) < gaps)
    return frame.sample(frac=1 - gaps, random_state=seed)


def responses(frame, situation="where", covariates=COVARIATES, **roles):
    return lz.Responses(
        frame,
        items=ITEMS,
        counts="n",
        case="who",
        situation=situation,
        covariates=covariates,
        **roles,
    )


class BruteForce:
    def __init__(self, fit, training):
        self.params, self.pairs = fit.params, fit.model.dependent_pairs
        self.levels = {item.name: item.levels for item in fit.responses.items if item.levels}
        self.centres = _columns(training).mean()
        self.class_centres = _columns(training.groupby("who").first()).mean()

    def joint(self, rows):
        """log p(answers, class, states) for one case, with an axis for each."""
        n_classes, n_states = self.params["state_probs"].shape
        rows = [rows.iloc[[place]] for place in range(len(rows))]
        weights = self._shifted("weights", "class_", rows[0])
        probs = [self._shifted("state_probs", "state_", row) for row in rows]
        given = [[self.log_density(row, state) for state in range(n_states)] for row in rows]
        table = np.empty((n_classes, *[n_states] * len(rows)))
        for k, *states in product(*map(range, table.shape)):
            with np.errstate(divide="ignore"):
                terms = [np.log(probs[r][k, s]) + given[r][s] for r, s in enumerate(states)]
            table[k, *states] = np.log(weights[k]) + sum(terms)
        return table

    def log_likelihood(self, rows):
        return logsumexp(self.joint(rows))

    def log_density(self, row, state):
        terms = self._plus_effects(self.params["intercepts"], "", row).sel(state=state).to_series()
        row, total = row.iloc[0], 0.0
        paired = [name for pair in self.pairs for name in pair]
        for name, levels in self.levels.items():
            if name not in paired and pd.notna(row[name]):
                logits = [0, *(terms[f"{name}={level}"] for level in levels[1:])]
                total += np.log(softmax(logits)[levels.index(row[name])])
        for pair in self.pairs:
            first, second = (terms[f"{name}={self.levels[name][1]}"] for name in pair)
            both = first + second + self.params["associations"].sel(pair=":".join(pair)).item()
            cells = softmax([[0, second], [first, both]])
            seen = [slice(2) if pd.isna(row[n]) else self.levels[n].index(row[n]) for n in pair]
            total += np.log(cells[*seen].sum())
        if pd.notna(row["n"]):
            total += stats.poisson.logpmf(row["n"], np.exp(terms["n"]))
        if names := [name for name in "xyz" if pd.notna(row[name])]:
            own = self.params["covariances"].sel(state=state, continuous=names, continuous2=names)
            root = stats.Covariance.from_cholesky(np.linalg.cholesky(own))
            total += stats.multivariate_normal.logpdf(row[names].astype(float), terms[names], root)
        return total

    def _shifted(self, name, prefix, row):
        with np.errstate(divide="ignore"):
            return softmax(self._plus_effects(np.log(self.params[name]), prefix, row), axis=-1)

    def _plus_effects(self, total, prefix, row):
        if (effects := self.params.get(f"{prefix}situation_effects")) is not None:
            total = total + effects.sel(situation=row["where"].item())
        if (effects := self.params.get(f"{prefix}covariate_effects")) is not None:
            values = _columns(row).iloc[0] - (
                self.class_centres if prefix == "class_" else self.centres
            )
            for label in effects[f"{prefix}covariate"].values:
                total = total + values[label] * effects.sel(
                    {f"{prefix}covariate": label}, drop=True
                )
        return total


def _columns(frame):
    dummies = {f"site={level}": 1.0 * (frame["site"] == level) for level in "sw"}
    return frame[["age", "mood"]].assign(**dummies)
