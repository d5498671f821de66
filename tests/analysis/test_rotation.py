"""Rotations, against mirt 1.46 with GPArotation, and against what they must leave unchanged."""

import numpy as np
import pandas as pd
import pytest

import latentzoo as lz

# For two graded traits: the loadings of the first and last items, and the traits' correlation.
MIRT = {
    "oblimin": ([[0.6622, -0.0776], [0.1546, 0.5451]], 0.5016),
    "varimax": ([[0.6136, 0.1281], [0.262, 0.5805]], 0.0),
    "geomin": ([[0.6584, -0.0704], [0.1558, 0.5458]], 0.4909),
    "target": ([[0.6784, -0.1099], [0.1623, 0.5355]], 0.5323),
}


@pytest.fixture(scope="module")
def graded(field):
    long = field("verbagg")
    answers = long.pivot(index="id", columns="item", values="resp")[long["item"].unique()]
    return lz.fit(lz.LTA(2), answers, starts=2)


@pytest.mark.parametrize("method", MIRT)
def test_graded_items_match_mirt(graded, method):
    given = method
    if method == "target":
        names = graded.params["item"].to_index()
        shouts = names.str.contains("shout")
        zeros = {"others": np.where(shouts, 0, np.nan), "shouts": np.where(shouts, np.nan, 0)}
        given = pd.DataFrame(zeros, names)[::-1]
    found = lz.rotate(graded, given).sel({"class": 0})
    loadings, correlation = MIRT[method]
    np.testing.assert_allclose(found["loadings"][[0, -1]], loadings, atol=1e-3)
    assert found["correlations"][0, 1] == pytest.approx(correlation, abs=1e-3)
    assert found["trait"].values.tolist() == (
        ["others", "shouts"] if method == "target" else [0, 1]
    )


def test_one_partial_credit_trait_has_mirts_loadings(graded):
    data = graded.responses
    found = lz.rotate(lz.fit(lz.LTA(1, item_model="gpcm"), data))["loadings"].values.ravel()
    assert found[:3] == pytest.approx([0.6469, 0.7386, 0.6691], abs=1e-3)


@pytest.mark.slow
def test_each_class_keeps_its_common_covariance(mixed):
    fit = lz.fit(lz.MFAMD(2, 2), mixed, starts=1)
    found, before = lz.rotate(fit, "geomin"), lz.standardised_slopes(fit).values
    loadings, correlations = found["loadings"].values, found["correlations"].values
    np.testing.assert_allclose(loadings @ correlations @ loadings.mT, before @ before.mT, atol=1e-9)
    assert found["loadings"].dims == ("class", "latent", "trait")
    assert np.abs(correlations[:, 0, 1]).min() > 1e-3


@pytest.mark.slow
def test_draws_are_matched_in_order_and_sign():
    """The traits are equally strong, and each has as many negative loadings as positive ones."""
    rng, slopes = np.random.default_rng(0), np.kron(np.eye(2), [1.8, -1.8, 1.8, -1.8]).T
    traits = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 600)
    answers = pd.DataFrame(traits @ slopes.T > rng.logistic(size=(600, 8)))
    fit = lz.fit(lz.LTA(2), answers, "hmc", chains=2, warmup=200, draws=200)
    each, mean = lz.rotate(fit, draws=True), lz.rotate(fit)
    assert each["loadings"].dims == ("chain", "draw", "class", "item", "trait")
    np.testing.assert_allclose(each["loadings"].mean(["chain", "draw"]), mean["loadings"])
    spread = each["loadings"].std(["chain", "draw"])
    assert spread.min() > 0.01
    assert spread.max() < 0.12  # a swap or a reflection moves a loading by 0.7 or more
    correlation = np.abs(each["correlations"][..., 0, 1])
    assert abs(correlation.mean() - 0.4) < 3 * correlation.std()


def test_further_starts_leave_a_stationary_point(votes):
    """The principal axes of two like clusters of items lie between them, where no gradient is."""
    slopes = np.column_stack([np.full(16, 1.5), np.repeat([1, -1], 8)])
    params = {"weights": [1.0], "intercepts": np.zeros((1, 16)), "slopes": slopes[None]}
    fit = lz.with_params(lz.LTA(2), params, votes)
    one, many = (np.abs(lz.rotate(fit, starts=n)["loadings"][0]).min("trait") for n in (1, 30))
    assert one.min() > 0.3
    assert many.max() < 1e-4


def test_refusals(graded, lca_fit, votes, survey):
    for arguments, cause in [
        ({"method": "promax"}, "oblimin"),
        ({"method": np.zeros((3, 2))}, "24 items by 2 traits"),
        ({"method": pd.DataFrame(np.zeros((24, 2)))}, "items' names"),
        ({"method": np.full((24, 2), np.nan)}, "at least 1 for each trait"),
        ({"starts": 0}, "starts"),
        ({"method": np.ones(graded.params["slopes"].shape[1:], bool)}, "not True and False"),
        ({"draws": True}, "needs a posterior"),
    ]:
        with pytest.raises(ValueError, match=cause):
            lz.rotate(graded, **arguments)
    with pytest.raises(TypeError, match="LTA, MLTA and MFAMD"):
        lz.rotate(lca_fit)
    few = votes.iloc[:, :6]
    for model, data, cause in [
        (lz.LTA(2, pattern={"a": [*few][:3], "b": [*few][3:]}), few, "exploratory"),
        (lz.LTA(1).constrain(lz.Equal("slopes", item=[*few][:2])), few, "exploratory"),
        (lz.LTA(1), survey, "nominal"),
    ]:
        with pytest.raises(ValueError, match=cause):
            lz.rotate(lz.fit(model, data, starts=1))
