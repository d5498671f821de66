"""Item models, groups, known classes and dependence, beside their formulas in plain NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.contrib import funsor
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import latentzoo as lz
from benchmarks.r_tables import ITEMS, PATTERN, classes, likert, lines, profiles

BRIEF = {"starts": 1, "max_iter": 8}
LIKERT = likert(120, 4)
MIXED = LIKERT.assign(q3=LIKERT["q3"] // 2)
KINDS = {"q1": "gpcm", "q2": "nominal", "q3": "3pl"}


def curves(params, traits):
    """For each item of one class and group: the (node, level) probabilities."""
    slopes, steps = params["slopes"].values[:, 0], np.split(params["intercepts"].values, [3, 6, 9])
    logits = [own + slope * traits[:, None] for own, slope in zip(steps, slopes, strict=True)]
    logits[2] = steps[2] + params["level_slopes"].values[:, 0] * traits[:, None]
    ones = (guessing := params["guessing"].item()) + (1 - guessing) * expit(logits[3])
    return [
        -np.diff(expit(logits[0]), prepend=1, append=0),
        softmax(np.pad(logits[1], [(0, 0), (1, 0)]).cumsum(1), 1),
        softmax(np.pad(logits[2], [(0, 0), (1, 0)]), 1),
        np.hstack([1 - ones, ones]),
    ]


@pytest.fixture(scope="module")
def items_fit():
    model = lz.MLTA(2, 1, item_model=KINDS).constrain(lz.ByGroup("intercepts", item="q0"))
    return lz.fit(model, lz.Responses(MIXED, group="group"), **BRIEF)


def test_mixed_item_models_in_groups_follow_their_formulas(items_fit):
    nodes, expected = np.linspace(-8, 8, 801), np.zeros(len(MIXED))
    for group, member in np.ndindex(2, 2):
        own = items_fit.params.sel({"group": group, "class": member})
        traits = own["trait_means"].item() + own["trait_variances"].item() ** 0.5 * nodes
        joint = np.outer(MIXED["group"] == group, softmax(-(nodes**2) / 2)) * own["weights"].item()
        for item, probs in zip(ITEMS, curves(own, traits), strict=False):
            joint *= np.vstack([probs.T, 0 * nodes + 1])[MIXED[item].fillna(-1).astype(int)]
        expected += joint.sum(1)
    np.testing.assert_allclose(items_fit.score_samples(), np.log(expected), atol=1e-4)
    assert items_fit.n_parameters == 2 + 2 * (10 + 3 + 3) + 1 + 2 * 2 + 2 * 3
    first = items_fit.params.sel(group=0)
    assert (first["trait_means"] == 0).all()
    assert (first["trait_variances"] == 1).all()


def test_information_is_the_variance_of_the_score(items_fit):
    at, own = np.array([-1.0, 0.3]), items_fit.params.sel({"group": 1, "class": 1})
    pairs = zip(curves(own, at - 1e-5), curves(own, at + 1e-5), strict=True)
    expected = np.transpose([(((high - low) / 2e-5) ** 2 / high).sum(1) for low, high in pairs])
    np.testing.assert_allclose(lz.item_information(items_fit, at)[1, 1], expected, rtol=1e-3)
    np.testing.assert_allclose(lz.test_information(items_fit, at)[1, 1], expected.sum(1), rtol=1e-3)


@pytest.mark.slow
def test_with_one_class_mclt_is_lta():
    one, other = (lz.fit(model, LIKERT[ITEMS[:4]]) for model in (lz.MCLT(1, 1), lz.LTA(1)))
    assert (one.log_likelihood, one.n_parameters) == (
        pytest.approx(other.log_likelihood, abs=0.01),
        16,
    )
    np.testing.assert_allclose(one.params["intercepts"], other.params["intercepts"][0], atol=0.02)


@pytest.mark.slow
def test_the_test_of_invariance_finds_the_item_that_differs():
    fit = lz.fit(lz.LTA(1), lz.Responses(frame := likert(800), group="group"))
    table = lz.invariance_test(fit, ["q0", "q1"])
    apart = [lz.fit(lz.LTA(1), own[ITEMS]).log_likelihood for _, own in frame.groupby("group")]
    assert table["log_likelihood"].iloc[0] == pytest.approx(sum(apart), abs=0.05)
    assert table["df"].tolist() == [30, 4, 4]
    # mirt's log-likelihoods are -7361.158 and -7339.934.
    assert table.loc["q1", "statistic"] == pytest.approx(42.448, abs=0.05)
    assert table.loc["q1", "p_holm"] == pytest.approx(2 * stats.chi2.sf(42.448, 4), rel=0.05)


def test_a_labelled_row_gives_its_joint_probability_and_classes_keep_their_labels(tmp_path):
    frame = profiles(150).assign(label=lambda own: own["label"].map({"a": "one", "b": "two"}))
    fit = lz.fit(lz.LCA(3), lz.Responses(frame, known_class="label"), starts=2)
    params, values = fit.params, frame[ITEMS[:4]].to_numpy()[:, None]
    logs = stats.norm.logpdf(values, params["means"], params["variances"] ** 0.5).sum(-1)
    logs += np.log(params["weights"].values)
    known = frame["label"].map({"one": 0, "two": 1}).to_numpy()
    assert params["class"].values.tolist() == ["one", "two", "class 2"]
    np.testing.assert_allclose(fit.predict_proba(frame[ITEMS[:4]]), softmax(logs, 1), atol=1e-9)
    logs[(known[:, None] >= 0) & (known[:, None] != np.arange(3))] = -np.inf
    assert fit.log_likelihood == pytest.approx(logsumexp(logs, 1).sum())
    fit.save(tmp_path / "fit.nc")
    assert (lz.load(tmp_path / "fit.nc").predict() == frame["label"])[known >= 0].all()


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_full_covariances_give_a_mixture_of_multivariate_normals(gaps):
    frame = profiles(60)[ITEMS[:3]] * [1, 30, 1] + [0, 0, 500]
    frame = frame.assign(q1=frame["q1"].mask(frame.index < 60 * gaps))
    fit = lz.fit(lz.LCA(2, covariance="full"), frame, **BRIEF)
    params = [fit.params[name].values for name in ("weights", "means", "covariances")]
    expected = [
        sum(
            weight * stats.multivariate_normal(mean[own], spread[np.ix_(own, own)]).pdf(row[own])
            for weight, mean, spread in zip(*params, strict=True)
        )
        for row, own in zip(frame.to_numpy(), frame.notna().to_numpy(), strict=True)
    ]
    np.testing.assert_allclose(fit.score_samples(), np.log(expected), atol=1e-8)


@pytest.mark.slow
def test_pairs_and_direct_effects_follow_their_formulas():
    frame = classes(150)[["q0", "q1", "q2", "x"]].assign(
        y=profiles(150)["q0"] * 4, x=lambda own: 3 * own["x"]
    )
    frame = frame.assign(q1=frame["q1"].mask(frame.index % 5 == 0))
    model = lz.LCA(2, dependent_pairs=[("q0", "q1")], direct_effects={"x": ["q0", "q2", "y"]})
    fit = lz.fit(model, lz.Responses(frame, covariates=["x"]), starts=1, max_iter=4)
    params, x = fit.params, (frame["x"] - frame["x"].mean()).to_numpy()[:, None]
    effects, rows = params["direct_effects"].values, np.arange(150)
    joint = softmax(
        np.log(params["weights"].values) + x * params["class_covariate_effects"].values, 1
    )
    for member in range(2):
        own = params.sel({"class": member})
        probs = own["probs"].values.reshape(3, 3)
        table = np.exp(np.pad(own["associations"].values.reshape(2, 2), [(1, 0), (1, 0)]))
        for _ in range(1000):
            table *= (probs[0] / table.sum(1))[:, None]
            table *= probs[1] / table.sum(0)
        tables = table * np.exp(x * [0, *effects[:2]])[..., None]
        tables = (tables / tables.sum((1, 2), keepdims=True))[rows, frame["q0"] - 1]
        joint[:, member] *= np.c_[tables, tables.sum(1)][
            rows, frame["q1"].fillna(0).astype(int) - 1
        ]
        joint[:, member] *= softmax(np.log(probs[2]) + x * [0, *effects[2:4]], 1)[
            rows, frame["q2"] - 1
        ]
        means = own["means"].item() + x[:, 0] * effects[4]
        joint[:, member] *= stats.norm.pdf(frame["y"], means, own["variances"].item() ** 0.5)
    np.testing.assert_allclose(fit.score_samples(), np.log(joint.sum(1)), atol=1e-6)
    assert fit.n_parameters == 2 + 2 * (6 + 4 + 2) + 5


@pytest.mark.slow
def test_class_effects_and_attribute_predictors_follow_their_formulas():
    frame = lines(40).assign(z=profiles(160)["q0"] * 5, w=profiles(160)["q1"] / 3)
    predictors = {"price": {"y": "x", "z": "w"}}
    model = lz.HierarchicalMixture(
        2, 3, covariance="shared_diagonal", class_effects=True, attribute_covariates=predictors
    )
    fit = lz.fit(model, lz.Responses(frame, case="case", covariates=["x", "w"]), **BRIEF)
    params = {name: own.values for name, own in fit.params.items()}
    x = (frame[["x", "w"]] - frame[["x", "w"]].mean()).to_numpy()[:, None, None]
    means = (
        params["intercepts"] + params["class_effects"][:, None] + params["attribute_effects"] * x
    )
    deviations = params["covariances"][0].diagonal() ** 0.5
    densities = stats.norm.pdf(frame[["y", "z"]].to_numpy()[:, None, None], means, deviations).prod(
        -1
    )
    joint = (densities * params["state_probs"]).reshape(40, 4, 2, 3)
    classes = params["weights"] * joint.sum(-1).prod(1)
    np.testing.assert_allclose(fit.score_samples(), np.log(classes.sum(1)))
    shares = (classes / classes.sum(1, keepdims=True))[:, None, :, None]
    states = (shares * joint / joint.sum(-1, keepdims=True)).sum(2).reshape(160, 3)
    np.testing.assert_allclose(fit.predict_state_proba(), states, atol=1e-9)
    assert fit.n_parameters == 1 + 4 + 6 + 2 + 2 + 3


@pytest.mark.slow
def test_em_with_a_shared_diagonal_covariance_is_latent_profile_analysis():
    frame = profiles(200).drop(columns="label").mask(np.eye(200, 4, dtype=bool))
    model = lz.HierarchicalMixture(3, fixed_membership=True, covariance="shared_diagonal")
    nested = lz.fit(model, lz.Responses(frame.reset_index(), case="index"))
    flat = lz.fit(lz.LCA(3, variances="shared"), frame)
    assert (nested.log_likelihood, nested.n_parameters) == (
        pytest.approx(flat.log_likelihood, abs=0.01),
        18,
    )


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_numpyro_enumerates_groups_and_known_classes_to_the_same_likelihood():
    frame = classes(30).drop(columns="x").assign(label=pd.Series(["a", "b", "a"]))
    data, model = lz.Responses(frame, group="group", known_class="label"), lz.LCA(2)
    fit = lz.fit(model := model.constrain(lz.ByGroup("probs", item="q0")), data, **BRIEF)
    sites = fit._program.sites(fit._problem().pilot.fresh(0))
    marginal, joint = (model.numpyro_model(data, marginal=own) for own in (True, False))
    expected = jax.jit(lambda: funsor.log_density(funsor.enum(joint, -2), (), {}, sites)[0])()
    assert jax.jit(lambda: log_density(marginal, (), {}, sites)[0])() == pytest.approx(expected)


TEXT = LIKERT.assign(q0=LIKERT["q0"].map(dict(enumerate("wxyz"))))[ITEMS[:4]]


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (lz.LTA(1), TEXT, {"method": "vem"}, "Tipping's bound, which holds only for binary"),
        (lz.LTA(1, item_model="3pl"), TEXT, {}, "suits none"),
        (lz.LTA(1, item_model={"q0": "graded"}), TEXT, {}, "does not suit 'q0'"),
        (lz.LTA(1, item_model={"q9": "graded"}), TEXT, {}, "'q9', which is not an item"),
        (lz.LTA(1, "rasch"), TEXT, {}, "need levels with an order"),
        (lz.LTA(2, pattern=PATTERN), TEXT, {}, "'q4', which is not an item"),
        (lz.LTA(1, pattern={"one": ITEMS[:3]}), TEXT, {}, "gives 'q3' no trait"),
        (lz.LTA(2, pattern={"a": ITEMS[:3], "b": "q3"}), TEXT, {}, "'b' is not identified"),
        (lz.LCA(2, dependent_pairs=[("q0", "q1"), ("q1", "q2")]), TEXT, {}, "more than one"),
        (lz.LCA(2, direct_effects={"age": "q0"}), TEXT, {}, "Declare it"),
        (lz.LCA(2), lz.Responses(TEXT, known_class="q0"), {}, "names 4 classes"),
        (lz.LCA(2), lz.Responses(TEXT, group="q0"), {}, "Every row needs a group"),
        (lz.LLS(2), lz.Responses(LIKERT, group="group"), {"method": "ml"}, "no use of group="),
        (
            lz.MFAMD(1, 1),
            lz.Responses(LIKERT, group="group"),
            {"method": "gibbs"},
            "no constraints or groups",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unsuitable_settings_are_refused(model, data, options, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(model, data, **options)
