import numpy as np
import pandas as pd
import pytest

import latentzoo as lz
from tests import oracles

X = oracles.simulate_lta(2, 800, 5, 1)


@pytest.fixture(scope="module")
def lta_fit():
    return lz.fit(lz.LTA(1), X)


def test_the_information_matches_a_numerical_hessian(lta_fit):
    def log_likelihood(point):
        params = {"weights": [1], "intercepts": point[None, :5], "slopes": point[None, 5:, None]}
        return oracles.mlta_rows(params, X, points=101).sum()

    point = lta_fit.summary()["estimate"].to_numpy()[1:]
    expected = np.sqrt(np.linalg.inv(-oracles.numerical_hessian(log_likelihood, point)).diagonal())
    errors = lz.standard_errors(lta_fit)
    np.testing.assert_allclose(
        np.append(errors["intercepts"], errors["slopes"]), expected, rtol=0.01
    )


def test_the_jackknife_matches_refitting_without_each_row(lta_fit):
    _, first, counts = np.unique(X, axis=0, return_index=True, return_counts=True)
    refits = [lz.fit(lz.LTA(1), np.delete(X, row, axis=0), tolerance=1e-10) for row in first]
    slopes = np.repeat([fit.params["slopes"] for fit in refits], counts, axis=0)
    errors = lz.standard_errors(lta_fit, "jackknife")
    np.testing.assert_allclose(errors["slopes"], np.sqrt((len(X) - 1) * slopes.var(0)), rtol=0.02)


def test_proportions_have_their_textbook_errors(survey):
    fit, answers = lz.fit(lz.LCA(1), survey), survey["pet"].dropna()
    share = (answers == "cat").mean()
    textbook = np.sqrt(share * (1 - share) / len(answers))
    # A variance from 100 groups has a relative error of sqrt(2 / 99), and its root half that.
    for options, slack in [({}, 1e-3), ({"method": "jackknife", "groups": 100}, 4 * 0.071)]:
        found = lz.standard_errors(fit, **options)["probs"].sel(response="pet=cat").item()
        assert found == pytest.approx(textbook, rel=slack)


def test_the_jackknife_follows_survey_weights():
    weights = np.random.default_rng(0).choice([0.2, 1.0, 4.5], len(X))
    fit = lz.fit(lz.LCA(1), lz.Responses(pd.DataFrame(X).assign(w=weights), weights="w"))
    share = np.average(X[:, 0], weights=weights)
    linearised = np.linalg.norm(weights * (X[:, 0] - share)) / weights.sum()
    assert lz.standard_errors(fit, "jackknife")["probs"][0, 1] == pytest.approx(
        linearised, rel=0.01
    )
    with pytest.warns(lz.LatentZooWarning, match="no account of the survey"):
        lz.standard_errors(fit, "information")


def test_a_posterior_gives_deviations_close_to_the_information(lca_fit, lca_posterior):
    ratio = lz.standard_errors(lca_posterior)["probs"] / lz.standard_errors(lca_fit)["probs"]
    assert ratio.median() == pytest.approx(1, abs=0.1)


def test_rotations_do_not_inflate_the_errors():
    errors = lz.standard_errors(lz.fit(lz.LTA(2), oracles.simulate_lta(0, 2000, 10, 2)))
    assert 0.03 < errors["slopes"].min() < errors["slopes"].max() < 1


def test_a_slope_at_its_limit_has_an_infinite_error_and_nothing_is_nan(mlta_fit):
    with pytest.warns(lz.LatentZooWarning, match="infinite"):
        errors = lz.standard_errors(mlta_fit)
    steep = np.abs(mlta_fit.params["slopes"]) > 9.9
    assert steep.any()
    assert np.isinf(errors["slopes"].to_numpy()[steep]).all()
    assert not any(np.isnan(values).any() for values in errors.values())


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_which_errors_are_undetermined_does_not_depend_on_the_units(unit):
    rng = np.random.default_rng(0)
    member = np.arange(400) % 3 == 0
    table = pd.DataFrame(rng.normal(size=(400, 3)) + 9 * member[:, None], columns=list("abc"))
    table["c"] = table["c"].mask(member)  # so nothing bears on its mean in that class
    plain, scaled = (lz.fit(lz.LCA(2, variances="shared"), table * u) for u in (1, unit))
    errors = lz.standard_errors(plain)["means"]
    assert np.isinf(errors).to_numpy().tolist() == [[False] * 3, [False, False, True]]
    np.testing.assert_allclose(lz.standard_errors(scaled)["means"] / unit, errors, rtol=1e-3)
