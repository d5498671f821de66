"""Anchor items, fixed parameters, and the limits and warnings that constraints must keep."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import latentzoo as lz
from tests import oracles, surveys

INTERCEPTS = np.linspace(-1, 1, 6)


def shifted(n, mean=1.0, spread=1.3, probit=False):
    rng = np.random.default_rng(0)
    logits = 1.5 * rng.normal(mean, spread, (n, 1)) + INTERCEPTS
    errors = (rng.normal if probit else rng.logistic)(size=logits.shape)
    return pd.DataFrame(errors < logits, dtype=int).add_prefix("q")


def anchors(count, intercepts="intercepts", slopes="slopes", axis="item"):
    names = [f"q{k}" for k in range(count)]
    fixed = [lz.Fixed(intercepts, b, **{axis: n}) for n, b in zip(names, INTERCEPTS, strict=False)]
    return [*fixed, lz.Fixed(slopes, 1.5, **{axis: names})]


@pytest.mark.parametrize("probit", [False, True])
def test_anchor_items_set_the_traits_scale(probit, tmp_path):
    model = lz.LTA(1, trait_scale="free").constrain(*anchors(3))
    if probit:
        model = lz.MFAMD(1, 1, trait_scale="free")
        model = model.constrain(*anchors(3, "means", "loadings", "latent"))
    fit = lz.fit(model, shifted(4000, probit=probit))
    table = fit.summary(["trait_means", "trait_variances"])
    assert (abs(table["estimate"] - [1, 1.69]) < 3.5 * table["standard_error"]).all()
    assert table["standard_error"].max() < 0.15
    assert (fit.n_parameters, fit.warnings) == (8, ())
    fit.save(tmp_path / "fit.nc")
    mean = lz.load(tmp_path / "fit.nc").trait_scores().mean().item()
    assert mean == pytest.approx(table["estimate"].iloc[0], abs=0.01)


@pytest.mark.slow
def test_a_free_scale_holds_in_every_group_and_in_a_posterior():
    table = pd.concat([shifted(1500).assign(g="a"), shifted(1500, -1, 1).assign(g="b")])
    data, model = lz.Responses(table, group="g"), lz.LTA(1, trait_scale="free")
    post = lz.fit(model.constrain(*anchors(3)), data, "hmc", draws=300)
    found = post.summary(["trait_means", "trait_variances"])
    assert (abs(found["mean"] - [1, -1, 1.69, 1]) < 3.5 * found["sd"]).all()


def test_a_marker_item_gives_the_same_model_on_another_scale():
    table = shifted(500)
    plain = lz.fit(lz.LTA(1), table)
    with pytest.warns(lz.LatentZooWarning, match="'trait_means' are not identified unless"):
        fit = lz.fit(
            lz.LTA(1, trait_scale="free").constrain(lz.Fixed("slopes", 1, item="q0")), table
        )
    assert fit.bic == pytest.approx(plain.bic, abs=0.02)
    slope = plain.params["slopes"].sel(item="q0").item()
    assert fit.params["trait_variances"].item() == pytest.approx(slope**2, rel=0.02)


def test_a_scale_that_is_fixed_twice_is_warned_of():
    table = shifted(200)
    with pytest.warns(lz.LatentZooWarning, match="pass trait_scale='free'"):
        lz.fit(lz.LTA(1).constrain(*anchors(3)), table)
    assert not lz.fit(lz.LTA(1, trait_scale="fixed").constrain(*anchors(3)), table).warnings
    assert not lz.fit(lz.LTA(1).constrain(lz.Fixed("slopes", 0, item="q0")), table).warnings


def test_a_model_with_every_parameter_fixed_scores_its_rows():
    table, model = shifted(200), lz.LTA(1, trait_scale="fixed").constrain(*anchors(6))
    fit = lz.fit(model, lz.Responses(table.assign(w=1 + table.index % 2 / 3), weights="w"))
    points, log_weights = oracles.nodes(1, 101)
    probs, answers = expit(INTERCEPTS + 1.5 * points), table.to_numpy()[:, None]
    joint = np.where(answers, probs, 1 - probs).prod(-1) * np.exp(log_weights)
    np.testing.assert_allclose(
        fit.trait_scores(), joint @ points / joint.sum(1)[:, None], atol=2e-3
    )
    assert (fit.n_parameters, fit.bic) == (0, -2 * fit.log_likelihood)
    assert list(fit.summary()) == ["estimate"]
    for call in (lambda: lz.standard_errors(fit), lambda: lz.fit(model, table, "hmc")):
        with pytest.raises(ValueError, match="very parameter is fixed"):
            call()


def test_a_constrained_mfamd_keeps_the_limit_on_its_loadings():
    table = surveys.one_trait(400, 0).assign(copy=lambda own: own["q0"])
    plain = lz.fit(lz.MFAMD(1, 1), table)
    with pytest.warns(lz.LatentZooWarning, match="loadings of 'q0', 'copy' reached their limit"):
        tied = lz.fit(lz.MFAMD(1, 1).constrain(lz.Equal("loadings", latent=["q0", "copy"])), table)
    assert abs(tied.params["loadings"]).max() == pytest.approx(6, abs=0.05)
    assert tied.log_likelihood < plain.log_likelihood + 0.1


@pytest.mark.parametrize(
    ("model", "roles"),
    [
        (lz.LCA(2), {}),
        (lz.LCA(2), {"group": "g"}),
        (lz.LCA(2).constrain(lz.Equal("probs", item=["q0", "q1"])), {}),
        (lz.LatentTransition(2, initial_covariates="x"), {"case": "case", "time": "g"}),
    ],
    ids=["plain", "group", "constraint", "chain"],
)
def test_separation_is_warned_of_whatever_the_tuning(model, roles):
    rng, case = np.random.default_rng(0), np.arange(800) // 2
    x = case % 2
    member = (x == 1) & (case % 3 > 0)
    table = pd.DataFrame(rng.random((800, 8)) < np.where(member[:, None], 0.97, 0.03), dtype=int)
    items = list((table := table.add_prefix("q")).columns)
    table = table.assign(x=x, g=np.arange(800) % 2, case=case)
    with pytest.warns(lz.LatentZooWarning, match="'x' rules a (class|state) in or out"):
        lz.fit(model, lz.Responses(table, items=items, covariates="x", **roles), starts=2)


def test_anchor_items_in_mclt_bring_a_warning():
    model = lz.MCLT(1, 1).constrain(lz.Fixed("slopes", 1.5, item=["q0", "q1"]))
    with pytest.warns(lz.LatentZooWarning, match="also holds the overall size"):
        lz.fit(model, shifted(200), starts=1)
