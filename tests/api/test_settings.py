"""A setting acts, or it is refused or warned of."""

import numpyro
import numpyro.distributions as dist
import pytest

import latentzoo as lz
from latentzoo.inference.optimize import search
from tests import small

ITEMS = small.FRAME.drop(columns="who")
CASES = lz.Responses(small.FRAME, case="who")
WITH_X = lz.Responses(ITEMS.assign(x=small.FRAME["who"]), covariates="x")


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (
            lz.LCA(2, variances="shared"),
            ITEMS,
            {},
            r"variances='shared' has no effect.*continuous=",
        ),
        (lz.MLTA(2, 0, "shared"), ITEMS, {}, "slopes='shared' has no effect"),
        (lz.LCA(1), WITH_X, {}, "covariates 'x' have no effect"),
        (lz.MCLT(1, 1), CASES, {}, "case= has no effect"),
        (
            lz.HierarchicalMixture(2, 2, covariance="shared"),
            CASES,
            {},
            "covariance='shared' has no",
        ),
        (lz.HierarchicalMixture(2, 2, "full"), CASES, {}, "situation_effects='full' has no"),
        (lz.LCA(2), ITEMS, {"method": "svi", "batch_size": 999}, "batch_size= has no effect"),
        (
            lz.LCA(2, priors=lz.LCAPriors(mean_scale=9)),
            ITEMS,
            {"method": "map"},
            "mean_scale= has no",
        ),
    ],
)
def test_a_setting_that_does_nothing_to_a_fit_is_named(model, data, options, message):
    with pytest.warns(lz.LatentZooWarning, match=message):
        lz.fit(model, data, starts=1, **options)


def test_settings_that_act_bring_no_warning():
    model = lz.LCA(2, priors=lz.LCAPriors(prob_concentration=2))
    assert not lz.fit(model, WITH_X, "map", starts=2).warnings


@pytest.mark.slow
def test_arguments_of_the_analyses(tmp_path):
    ITEMS.to_csv(path := tmp_path / "items.csv", index=False)
    post = lz.fit(lz.LCA(2), WITH_X, "nuts", refine=1, **small.brief("nuts"))
    assert any("refine= has no effect" in text for text in post.warnings)
    with pytest.warns(lz.LatentZooWarning, match="errors= has no effect"):
        assert lz.odds_ratios(post, errors="sandwich")["p_value"].item() >= 2 / 22
    for call, name in [
        (lambda: lz.standard_errors(post, seed=1), "seed"),
        (lambda: post.to_arviz(seed=1), "seed"),
        (lambda: lz.select([lz.LCA(1)], ITEMS, folds=3), "folds"),
        (lambda: lz.LCA(2).numpyro_model(ITEMS, refine=1), "refine"),
        (lambda: lz.Responses(ITEMS, missing_covariates="drop"), "missing_covariates"),
        (lambda: lz.Responses(small.FRAME, case="who", missing={"who": 9}), "missing"),
        (lambda: lz.read(path, sheet=0), "sheet"),
    ]:
        with pytest.warns(lz.LatentZooWarning, match=f"{name}=.* has no effect"):
            call()


@pytest.mark.slow
def test_chains_that_mixed_slowly_are_not_called_converged():
    post = lz.fit(lz.LCA(1), ITEMS, "nuts", chains=8, warmup=100, draws=50)
    assert any("mixed slowly" in text for text in post.warnings)
    assert "converged       only roughly" in repr(post)


def test_an_optimum_that_stays_unconfirmed_is_named(monkeypatch):
    monkeypatch.setattr(search, "_CONFIRMING_HITS", 10**6)
    monkeypatch.setattr(search, "_MOST_ADDED", 40)
    with pytest.warns(lz.LatentZooWarning, match="only a local maximum"):
        assert len(lz.fit(lz.LCA(2), ITEMS).starts) > 32
    assert len(lz.fit(lz.LCA(2), ITEMS, starts=32).starts) == 32


def test_a_density_is_not_ranked_beside_probabilities():
    def normal(answers):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("row", len(answers)):
            numpyro.sample("x", dist.Normal(mean).expand([5]).to_event(1), obs=answers)

    with pytest.raises(ValueError, match=r"different data.*a density for 'a'"):
        lz.select([lz.LCA(1), lz.Program(normal)], ITEMS)


def test_a_code_for_a_gap_in_a_covariate_is_pointed_out():
    with pytest.warns(lz.LatentZooWarning, match="covariate 'who' holds a code of missing="):
        lz.Responses(small.FRAME, covariates="who", missing=99)


@pytest.mark.parametrize(
    "call",
    [
        lambda: lz.fit(lz.LCA(2), ITEMS, starts=10**9),
        lambda: lz.select([lz.LCA(2)], ITEMS, starts=10**9),
        lambda: lz.fit_many(lz.LCA(2), [ITEMS], "nuts", draws=10**9),
        lambda: lz.fit(lz.LCA(2), ITEMS, "nuts", warmup=10**9),
        lambda: lz.fit(lz.LCA(2), ITEMS, "nuts", chains=1000, draws=10**6),
        lambda: lz.sample_prior(lz.LCA(2), ITEMS, draws=10**9),
    ],
)
def test_work_that_would_never_end_is_refused(call):
    with pytest.raises(ValueError, match=r"(starts|draws|warmup)=.* beyond the limit of 1"):
        call()
