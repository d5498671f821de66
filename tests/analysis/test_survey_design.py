"""Weights, strata and clusters. The figures marked R are from its survey package, version 4.5."""

import numpy as np
import pandas as pd
import pytest

import latentzoo as lz
from tests import small, surveys

FRAME = surveys.stratified()
ITEMS = ["yes", "score"]
DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu"}


def errors(fit, *method):
    found = lz.standard_errors(fit, *method)
    return [found["probs"][0, 1].item(), found["means"].item()]


@pytest.mark.parametrize(
    ("roles", "linearised", "jackknife"),  # R: svymean, and the same on JKn or JK1 replicates
    [
        (["strata", "cluster"], [0.0544755, 0.1156437], [0.0545714, 0.1153784]),
        (["strata"], [0.0341070, 0.0598036], [0.0341527, 0.0598744]),
        (["cluster"], [0.0513486, 0.2474427], [0.0523479, 0.2427380]),
        ([], [0.0340673, 0.0816777], [0.0341135, 0.0818017]),
    ],
)
def test_errors_equal_the_survey_packages(roles, linearised, jackknife):
    given = {role: DESIGN[role] for role in ["weights", *roles]}
    fit = lz.fit(lz.LCA(1), lz.Responses(FRAME, items=ITEMS, **given))
    assert errors(fit) == pytest.approx(linearised, rel=1e-4)
    assert errors(fit, "jackknife") == pytest.approx(jackknife, rel=3e-4)


def test_the_bootstrap_resamples_clusters_and_a_saved_fit_keeps_them(tmp_path):
    lz.fit(lz.LCA(1), lz.Responses(FRAME, items=ITEMS, **DESIGN)).save(tmp_path / "fit.nc")
    found = lz.bootstrap(lz.load(tmp_path / "fit.nc"), 800).table["std_error"]
    expected = [0.0543707, 0.1166554]  # R: 20,000 replicates of "subbootstrap"
    assert found[["probs[0, yes=1]", "means[0, score]"]].tolist() == pytest.approx(
        expected, rel=4 / np.sqrt(2 * 800)
    )


def test_odds_ratios_of_a_certain_class_are_svyglms():
    certain = FRAME.assign(a=FRAME["yes"], b=FRAME["yes"])
    roles = {"items": ["yes", "a", "b"], **DESIGN}
    tables = [
        lz.odds_ratios(
            lz.fit(lz.LCA(2), lz.Responses(certain, covariates="score", **roles), starts=4)
        ),
        lz.three_step_covariates(
            lz.fit(lz.LCA(2), lz.Responses(certain, **roles), starts=4), FRAME["score"]
        ),
    ]
    for table in tables:
        found = table.iloc[0][["coefficient", "std_error", "p_value"]].tolist()
        assert found == pytest.approx([-0.0167212, 0.1621964, 0.92043], abs=5e-4)


@pytest.fixture(scope="module")
def copied():
    """A table, and a survey in which each of its rows is a cluster of five alike."""
    table = surveys.two_classes(400, 0)[0]
    return table, lz.Responses(
        table.assign(psu=table.index).loc[table.index.repeat(5)], cluster="psu"
    )


def test_copies_within_a_cluster_add_no_information(copied):
    plain, survey = (lz.fit(lz.LCA(2), data, starts=4) for data in copied)
    assert survey.design_effect == pytest.approx(5, rel=0.01)
    for name in ("aic", "bic", "adjusted_bic"):
        assert getattr(survey, name) / 5 == pytest.approx(getattr(plain, name), abs=0.5)
    np.testing.assert_allclose(*map(lz.bivariate_residuals, (survey, plain)), rtol=0.02, atol=1e-3)
    assert lz.chi_square(survey).statistic == pytest.approx(
        lz.chi_square(plain).statistic, rel=0.01
    )
    widths = [
        lz.predictive_check(fit, n=100).eval("upper - lower").mean() for fit in (survey, plain)
    ]
    assert widths[0] == pytest.approx(widths[1], rel=0.15)
    held_out = lz.select([lz.LCA(2)], copied[1], "held_out", starts=2).table["held_out"][0]
    assert held_out + 2 * survey.log_likelihood > 5 * survey.n_parameters


@pytest.mark.parametrize("design", ["weights", "clusters"])
@pytest.mark.slow
def test_a_posterior_has_the_designs_spread_and_loo_its_penalty(copied, design):
    table, _, rng = surveys.two_classes(1500, 2)
    data = lz.Responses(table.assign(w=rng.lognormal(0, 1, 1500)), weights="w")
    data = data if design == "weights" else copied[1]
    options = {"method": "hmc", "chains": 2, "warmup": 150, "draws": 400, "starts": 2}
    found, best = lz.select([lz.LCA(2)], data, "loo", **options), lz.fit(lz.LCA(2), data, starts=2)
    ratios = lz.standard_errors(found.best)["probs"] / lz.standard_errors(best)["probs"]
    assert ratios.mean() == pytest.approx(1, abs=0.1)
    penalty = best.aic + 2 * best.log_likelihood
    assert found.table["loo"][0] + 2 * best.log_likelihood == pytest.approx(penalty, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        *((model, "hmc") for model in small.MODELS),
        pytest.param(lz.MCLT(2, 2), "hmc", marks=[pytest.mark.exhaustive, pytest.mark.optimized]),
        (lz.MFAMD(1, 1), "gibbs"),
        (lz.LTA(1), "svi"),
    ],
    ids=small.name,
)
def test_four_copies_in_a_cluster_give_the_posterior_of_one(model, method):
    once, nested = small.FRAME, isinstance(model, lz.HierarchicalMixture)
    copies = pd.concat([once.assign(who=once["who"] + 100 * k) for k in range(4)])
    copies = copies.assign(psu=copies["who"] % 100 if nested else copies.index)
    # MCLT mixes worst. Between seeds its ratio has a deviation of 0.03, and with one chain 0.11.
    options = {"draws": 300, "starts": 2} | (
        {} if method == "svi" else {"chains": 4, "warmup": 150}
    )
    plain, survey = (
        lz.fit(model, small.responses(model, frame, **roles), method, **options).summary()["sd"]
        for frame, roles in [(once, {}), (copies, {"cluster": "psu"})]
    )
    assert 0.75 < (survey / plain).median() < 1.33  # without the design it is about a half


def test_weights_that_say_nothing_add_no_class():
    table, _, rng = surveys.two_classes(1000, 3)
    data = lz.Responses(table.assign(w=rng.lognormal(0, 1.2, 1000)), weights="w")
    found = lz.select(lz.grid(lz.LCA, n_classes=[2, 3, 4]), data, "adjusted_bic", starts=8)
    assert found.best.model.n_classes == 2
    even = lz.fit(lz.LCA(2), lz.Responses(table.assign(w=2.5), weights="w"), starts=2)
    assert even.bic == pytest.approx(lz.fit(lz.LCA(2), table, starts=2).bic, abs=1e-3)


@pytest.mark.slow
def test_weights_within_cases_count_rows_or_are_scaled_to_their_number(tmp_path):
    table, model = surveys.schools(30, 8, 0)[0], lz.HierarchicalMixture(2, 2)
    table = table.assign(within=1 + table.index % 3, between=1 + table["school"] % 2)
    roles = {"case": "school", "weights": "within", "case_weights": "between"}
    counted = lz.fit(model, lz.Responses(table, weight_kind="frequency", **roles), starts=4)
    repeated = table.loc[table.index.repeat(table.pop("within"))]
    expected = lz.fit(model, lz.Responses(repeated, case="school", weights="between"), starts=4)
    for name in ("log_likelihood", "icl", "state_entropy"):
        assert getattr(counted, name) == pytest.approx(getattr(expected, name), rel=1e-5)

    scaled = lz.fit(
        model, lz.Responses(table.assign(within=table["school"] + 7), **roles), starts=4
    )
    scaled.save(tmp_path / "fit.nc")
    alone = lz.Responses(table, case="school", weights="between", weight_kind="survey")
    assert lz.load(tmp_path / "fit.nc").bic == pytest.approx(lz.fit(model, alone, starts=4).bic)


def test_one_fractional_count_leaves_a_frequency_table_one():
    counted = surveys.two_classes(5000, 4)[0].value_counts().rename("n").reset_index()
    whole = lz.fit(lz.LCA(2), lz.Responses(counted, weights="n"), starts=2)
    with pytest.warns(lz.LatentZooWarning, match="All but 1 of the weights are whole"):
        data = lz.Responses(
            counted.assign(n=counted["n"] + 0.5 * (counted.index == 0)), weights="n"
        )
    fits = whole, lz.fit(lz.LCA(2), data, starts=2)
    assert not whole.warnings
    assert fits[1].bic == pytest.approx(whole.bic, abs=3)
    first, second = (lz.bootstrap(fit, 100).table["std_error"].mean() for fit in fits)
    assert second == pytest.approx(first, rel=0.2)


@pytest.mark.parametrize("n_items", [6, 30])
def test_population_weights_in_whole_numbers_are_pointed_out(n_items):
    table, _, rng = surveys.two_classes(800, 5, n_items)
    table = table.assign(id=range(800), w=rng.integers(900, 6000, 800))
    with pytest.warns(lz.LatentZooWarning, match="population weights.*weight_kind"):
        lz.Responses(table, items=["q0", "q1"], weights="w")
    with_design = lz.Responses(table, items=["q0", "q1"], weights="w", cluster="id")
    assert with_design.sample_size == pytest.approx(800)


def test_a_faulty_design_is_refused_with_its_cause():
    for frame, message in [
        (
            FRAME.assign(psu=FRAME["psu"].where(FRAME["stratum"] > 0, 0)),
            "stratum 0 has only one cluster",
        ),
        (FRAME.assign(psu=FRAME["psu"].mask(FRAME.index == 3)), r"'psu' is empty for row\(s\) 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            lz.Responses(frame, items=ITEMS, **DESIGN)
    frame = small.FRAME.assign(psu=small.FRAME.index % 7)
    with pytest.raises(ValueError, match="within one stratum and one cluster"):
        lz.fit(small.MODELS[4], lz.Responses(frame, case="who", cluster="psu"))
    with pytest.raises(ValueError, match="case_weights= needs case="):
        lz.Responses(FRAME, items=ITEMS, case_weights="w")


def test_rows_outside_a_subpopulation_stay_in_the_design_but_add_no_level():
    frame = FRAME.assign(w=FRAME["w"] * (FRAME["score"] > 1), row=FRAME.index)
    frame["yes"] = frame["yes"].mask((frame["w"] == 0) & (frame.index % 9 == 0), 2)
    roles = {"items": ITEMS, "weights": "w", "strata": "stratum"}
    with pytest.warns(lz.LatentZooWarning, match="Only rows of weight 0 chose 2 for 'yes'"):
        tables = [lz.Responses(frame, **roles, **own) for own in ({}, {"cluster": "row"})]
    first, second = (lz.fit(lz.LCA(1), table) for table in tables)
    assert first.n_parameters == 3
    assert errors(first) == pytest.approx(errors(second))
    pairs = lz.Responses(FRAME.assign(pair=FRAME.index // 2), items=ITEMS, strata="pair")
    assert np.isfinite(lz.select([lz.LCA(1)], pairs, "held_out").table["held_out"][0])


def test_few_clusters_widen_the_bootstraps_intervals_as_t_does():
    fit = lz.fit(lz.LCA(1), lz.Responses(FRAME, items=ITEMS, **DESIGN))
    row = lz.bootstrap(fit, 800).table.loc["means[0, score]"]
    assert (row["upper"] - row["lower"]) / (2 * row["std_error"]) == pytest.approx(2.262, rel=0.1)


def test_a_sparse_frequency_table_and_a_small_population_weight(votes):
    counted = votes.value_counts(dropna=False).rename("n").reset_index()
    first = counted.index == 0
    assert (
        lz.Responses(counted.assign(n=counted["n"] - first / 2), weights="n").sample_size == 433.5
    )
    with pytest.warns(lz.LatentZooWarning, match="population weights"):
        lz.Responses(counted.assign(n=np.where(first, 1, 200 + counted.index)), weights="n")


@pytest.mark.slow
def test_copies_of_cases_with_frequencies_vary_as_those_of_repeated_cases():
    table, model = surveys.schools(30, 8, 0)[0], lz.HierarchicalMixture(2, 2)
    repeated = pd.concat([table.assign(school=table["school"] + 30 * k) for k in range(9)])
    data = (
        lz.Responses(table.assign(n=9), case="school", weights="n"),
        lz.Responses(repeated, case="school"),
    )
    checks = (lz.predictive_check(lz.fit(model, own, starts=2), n=100) for own in data)
    first, second = (check.eval("upper - lower").mean() for check in checks)
    assert first == pytest.approx(second, rel=0.2)
