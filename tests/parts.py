"""Tables to divide among processes, in parts that differ in length, levels and gaps."""

import numpy as np
import pandas as pd
import pytest

import latentzoo as lz

OPTIONS = {"ml": {"starts": 4}, "hmc": {"starts": 2, "chains": 2, "warmup": 150, "draws": 300}}
CUT = 130


def table():
    """The first part has no gap, lacks a level of "pet" and of "area", and is constant in "band".
    The second never answers "late", and has an empty row."""
    rng, size = np.random.default_rng(0), 700
    age, second = rng.normal(40, 10, size), np.arange(size) >= CUT
    member = rng.random(size) < 1 / (1 + np.exp(0.8 - (age - 40) / 10))
    trait = rng.standard_normal(size) + 2 * member - 1
    items = {f"q{k}": (rng.logistic(size=size) < 1.5 * trait + k / 3 - 1) * 1.0 for k in range(6)}
    items["pet"] = np.where(
        second & (rng.random(size) < 0.3), "bird", np.where(trait > 0, "cat", "dog")
    )
    items["band"] = np.where(second, rng.integers(1, 4, size), 2)
    items["late"] = np.where(second, np.nan, rng.random(size) < 0.5)
    items["score"] = 100 + 20 * member + 5 * rng.standard_normal(size)
    frame = pd.DataFrame(items).mask(second[:, None] & (rng.random((size, len(items))) < 0.1))
    frame.loc[size - 1] = np.nan
    area = np.where(second & (rng.random(size) < 0.2), "east", rng.choice(["north", "south"], size))
    return frame.assign(age=age, area=area, count=rng.integers(0, 4, size))


def halves(frame):
    return frame[:CUT], frame[CUT:]


def jobs():
    frame, binary = table(), [f"q{k}" for k in range(6)]
    return [
        (lz.LCA(2), "ml", frame, {"covariates": ["age", "area"], "weights": "count"}),
        (lz.LTA(1), "ml", frame[[*binary, "late"]], {}),
        (lz.LCA(2), "hmc", frame[[*binary, "pet"]], {}),
    ]


def figures(fit, frame):
    return {
        "items": [[item.name, item.kind, *item.levels] for item in fit.responses.items],
        "title": repr(fit).splitlines()[0],
        "likelihood": [fit.log_likelihood, fit.optima["objective"][0], fit.n_parameters],
        "criteria": [fit.bic, fit.bic_star, fit.icl],
        "classes": [fit.entropy, *fit.class_sizes, *fit.predict_proba(frame[:3]).values.flat],
        "estimates": fit.summary().iloc[:, 0].tolist(),
    }


def assert_alike(found, whole, frame):
    """As the fit to the `whole` table; for a posterior, to within Monte Carlo error."""
    expected = figures(whole, frame)
    assert (found["items"], found["title"]) == (expected["items"], expected["title"])
    assert found["likelihood"][1:] == pytest.approx(expected["likelihood"][1:], abs=0.02)
    if whole.method == "hmc":
        summary = whole.summary()
        errors = summary["sd"] * np.sqrt(2 / summary["ess_bulk"])
        assert (np.abs(found["estimates"] - summary["mean"]) < 4.5 * errors).all()
        return
    for name, tolerance in [("likelihood", 0.01), ("criteria", 0.1), ("classes", 1e-3)]:
        assert found[name] == pytest.approx(expected[name], abs=tolerance)
    assert found["estimates"] == pytest.approx(expected["estimates"], abs=0.01)
