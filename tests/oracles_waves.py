"""Growth mixtures and latent transitions at given parameters, in plain NumPy and SciPy."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, softmax

import latentzoo as lz

ROLES = {"case": "case", "time": "time"}
KINDS = {"ordinal": ["grade"], "counts": ["visits"]}
THRESHOLDS = np.array([1.2, 2.5])


def outcomes(n=12, seed=0):
    """Four kinds of outcome at each case's own times, with gaps and two covariates."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"case": np.arange(4 * n) // 4, "time": np.arange(4 * n) % 4 + 3.0})
    level = rng.normal(size=n).repeat(4) + 0.3 * (frame["time"] - 4.5)
    values = pd.DataFrame(
        {
            "y": 20 + 5 * level + rng.normal(0, 2, 4 * n),
            "z": level + rng.normal(size=4 * n),
            "ill": 1 * (level + rng.logistic(size=4 * n) > 0),
            "grade": np.digitize(level + rng.logistic(size=4 * n), [-1.2, 0, 1.3]),
            "visits": rng.poisson(np.exp(2 + level / 2)),
        }
    )
    frame["time"] += rng.uniform(-0.3, 0.3, 4 * n)
    frame = frame.assign(dose=rng.normal(10, 3, 4 * n), age=rng.normal(50, 9, n).repeat(4))
    frame = frame.join(values.mask(rng.random(values.shape) < 0.1))
    return frame.drop([2, 3, 9]).sample(frac=1, random_state=0)


# For each outcome: the first class's intercept and slope, and the scale of its random effects.
_CURVES = {
    "y": (13, 1.5, 4),
    "z": (-1.3, 0.3, 1),
    "ill": (-1, 0.3, 1.2),
    "grade": (0, 0.3, 1),
    "visits": (1.3, 0.15, 0.5),
}
NOISE = {"y": 4.0, "z": 1.0}


class Growth:
    """Two classes of curves for some of the `outcomes`, with `dose` on the curves."""

    def __init__(self, items, degree=1, frame=None):
        self.items, self.degree = items, degree
        self.frame = outcomes() if frame is None else frame
        curves = np.array([_CURVES[item] for item in items])
        scales = (curves[:, 2:] * [1, 0.15])[:, : degree + 1]
        self.means = np.array([curves[:, : degree + 1], curves[:, : degree + 1] - scales])
        self.covariance = (0.8 * np.eye(scales.size) + 0.2) * np.outer(scales, scales)
        self.effects, self.weights = curves[:, 2] / 20, np.array([0.6, 0.4])
        params = {
            "weights": self.weights,
            "means": self.means.squeeze(1) if len(items) == 1 else self.means,
            "covariances": self.covariance,
            "outcome_covariate_effects": self.effects.squeeze()[None],
        }
        if noise := [NOISE[item] for item in items if item in NOISE]:
            params["noise_variances"] = np.squeeze(noise)
        if "grade" in items:
            params["thresholds"] = THRESHOLDS
        kinds = {kind: names for kind, names in KINDS.items() if names[0] in items}
        data = lz.Responses(self.frame, items=items, covariates=["dose"], **kinds, **ROLES)
        model = lz.GrowthMixture(2, degree, outcome_covariates=["dose"])
        self.fit = lz.with_params(model, params, data)
        self.mean_dose = self.frame.dropna(how="all", subset=items)["dose"].mean()

    def grid(self, count):
        """Return (class, node, item, power) coefficients on an even grid, and their weights."""
        nodes = np.array([*product(np.linspace(-6, 6, count), repeat=len(self.covariance))])
        shifts = nodes @ np.linalg.cholesky(self.covariance).T
        coefficients = self.means[:, None] + shifts.reshape(-1, *self.means.shape[1:])
        return coefficients, self.weights[:, None] * softmax(-(nodes**2).sum(1) / 2)

    def curves(self, coefficients, time, dose):
        found = coefficients @ time ** np.arange(self.degree + 1)
        found = found + self.effects * (dose - self.mean_dose)
        return dict(zip(self.items, np.moveaxis(found, -1, 0), strict=True))

    def joint(self, case, grid):
        """Return the probability of each class and node together with one case's answers."""
        coefficients, joint = grid
        for row in self.frame[self.frame["case"] == case].to_dict("records"):
            for item, curve in self.curves(coefficients, row["time"], row["dose"]).items():
                if not np.isnan(row[item]):
                    joint = joint * density(item, curve, row[item])
        return joint


def density(item, curve, value):
    if item in NOISE:
        return stats.norm.pdf(value, curve, NOISE[item] ** 0.5)
    if item == "visits":
        return stats.poisson.pmf(value, np.exp(curve))
    edges = [-np.inf, 0, *(THRESHOLDS if item == "grade" else ()), np.inf]
    return expit(curve - edges[int(value)]) - expit(curve - edges[int(value) + 1])


def panel(n=10):
    """Three waves of a binary, an ordinal, a continuous and a count item, with gaps."""
    frame = outcomes(n, 1)
    frame = frame.assign(time=2 * frame["time"].round().astype(int))
    return frame[frame["time"] < 12].drop(columns=["y", "age"])


class Chains:
    """Two classes of chains over two states, with a random intercept and `dose` on everything."""

    ITEMS = ("ill", "grade", "z", "visits")

    def __init__(self, frame=None):
        self.frame = panel() if frame is None else frame
        self.params = {
            "weights": np.array([0.7, 0.3]),
            "state_probs": np.array([[0.6, 0.4], [0.8, 0.2]]),
            "transitions": np.array([[[0.7, 0.3], [0.4, 0.6]], np.eye(2)]),
            "probs": np.array(
                [[0.8, 0.2, 0.4, 0.3, 0.2, 0.1], [0.3, 0.7, 0.1, 0.2, 0.2, 0.5]],
            ),
            "means": np.array([[-1.0], [0.5]]),
            "variances": np.array([[1.5], [0.8]]),
            "rates": np.array([[5.0], [10.0]]),
            "slopes": np.array([[1.0], [0.5], [0.7], [0.3]]),
            "class_covariate_effects": np.array([[0.1, -0.1]]),
            "initial_covariate_effects": np.array([[-0.05, 0.05]]),
            "transition_covariate_effects": np.array([[[0.1, -0.1]], [[0.02, -0.02]]]),
        }
        data = lz.Responses(self.frame, items=self.ITEMS, covariates=["dose"], **KINDS, **ROLES)
        self.fit = lz.with_params(
            lz.LatentTransition(2, n_classes=2, n_traits=1), self.params, data
        )
        self.traits = np.linspace(-7, 7, 141)[:, None]
        rows = self.frame.dropna(how="all", subset=self.ITEMS)
        self.centres = rows.groupby("case")["dose"].mean().mean(), rows["dose"].mean()

    def items(self):
        """Return the (trait, state, ...) probabilities of two items, the means and the rates."""
        p, shifts = self.params, self.traits[..., None] * self.params["slopes"].T
        ill = softmax(np.log(p["probs"][:, :2]) + shifts[..., :1] * np.arange(2), -1)
        grade = softmax(np.log(p["probs"][:, 2:]) + shifts[..., 1:2] * np.arange(4), -1)
        return ill, grade, p["means"].T + shifts[..., 2], p["rates"].T * np.exp(shifts[..., 3])

    def joint(self, case, times=(6, 8, 10), frame=None):
        """Return the (class, trait, state at each time) probabilities with one case's answers."""
        frame = self.frame if frame is None else frame
        rows = frame[frame["case"] == case].set_index("time").reindex(times)
        p, dose = self.params, rows["dose"].ffill().bfill().to_numpy()

        def shifted(name, effects, value):
            return softmax(np.log(p[name] + 1e-300) + value * p[effects][..., 0, :], -1)

        classes = shifted("weights", "class_covariate_effects", dose[0] - self.centres[0])
        first = shifted("state_probs", "initial_covariate_effects", dose[0] - self.centres[0])
        moves = [
            shifted("transitions", "transition_covariate_effects", value - self.centres[1])
            for value in dose[1:]
        ]
        (ill, grade, means, rates), densities = self.items(), []
        for row in rows.itertuples():
            parts = [
                1 if np.isnan(row.ill) else ill[..., int(row.ill)],
                1 if np.isnan(row.grade) else grade[..., int(row.grade)],
                1 if np.isnan(row.z) else stats.norm.pdf(row.z, means, p["variances"].T ** 0.5),
                1 if np.isnan(row.visits) else stats.poisson.pmf(row.visits, rates),
            ]
            densities.append(np.prod(np.broadcast_arrays(*parts, means * 0 + 1), 0))
        joint = np.zeros((2, len(self.traits), *[2] * len(times)))
        for path in product(range(2), repeat=len(times)):
            steps = [move[:, a, b] for move, a, b in zip(moves, path, path[1:], strict=False)]
            answers = [own[:, state] for own, state in zip(densities, path, strict=True)]
            joint[..., *path] = np.outer(
                classes * first[:, path[0]] * np.prod(steps, 0),
                softmax(-(self.traits[:, 0] ** 2) / 2) * np.prod(answers, 0),
            )
        return joint
