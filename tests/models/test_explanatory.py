"""Covariates on the traits and on the items, and rating scales."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import expit, log_expit, log_softmax, logsumexp

import latentzoo as lz
from latentzoo.backend import marginal
from tests import oracles
from tests.programs import array

ITEMS = list("abcdef")


def table(effect=0.6, n=500, seed=0):
    """Six binary items with gaps, whose trait follows an age in years and a group."""
    rng = np.random.default_rng(seed)
    age, group = rng.normal(40, 10, n), rng.integers(2, size=n)
    trait = effect * (age - 40) / 10 + 0.5 * group + rng.normal(size=n)
    logits = trait[:, None] * rng.uniform(1, 2, 6) / np.hypot(1, effect) + rng.normal(size=6)
    frame = pd.DataFrame(1.0 * (rng.logistic(size=(n, 6)) < logits), columns=ITEMS)
    frame[ITEMS[1:]] = frame[ITEMS[1:]].mask(rng.random((n, 5)) < 0.1)
    return frame.assign(age=age, group=group, other=rng.normal(size=n), w=rng.integers(1, 4, n))


def by_brute_force(params, frame, age_centre):
    """Each row's (class, node) log joint density and traits, on a dense grid of its own."""
    nodes, log_weights = oracles.nodes(params.sizes["trait"], 61)
    effects = params["trait_covariate_effects"].sel(trait_covariate="age").to_numpy()
    means = (frame["age"].to_numpy() - age_centre)[:, None, None, None] * effects[:, None]
    traits = means + nodes
    if "correlations" in params:
        traits = means + nodes @ np.linalg.cholesky(params["correlations"].to_numpy()).mT
    if "trait_means" in params:
        shift, variances = (params[f"trait_{n}"].to_numpy() for n in ("means", "variances"))
        shift, variances = (v[frame["group"], None, None] for v in (shift, variances))
        traits = means + shift + variances**0.5 * nodes
    logits = params["intercepts"].to_numpy()[:, None] + traits @ params["slopes"].to_numpy().mT
    x = frame[ITEMS].to_numpy()[:, None, None]
    given = ((x == 1) * log_expit(logits) + (x == 0) * log_expit(-logits)).sum(-1)
    weights = np.log(params["weights"].to_numpy().reshape(-1, params.sizes["class"])[0])
    return given + weights[:, None] + log_weights, traits


REGRESSIONS = {
    "weights": (lz.LTA(1, trait_covariates=["age"]), {"weights": "w"}, 0.6),
    "strong": (lz.LTA(1, "rasch", trait_covariates=["age"]), {}, 3.0),
    "groups": (lz.LTA(1, trait_covariates=["age"]), {"group": "group"}, 0.6),
    "classes": (lz.MLTA(2, 1, trait_covariates=["age"]), {}, 0.6),
    "pattern": (
        lz.LTA(2, pattern={"p": ITEMS[:3], "q": ITEMS[3:]}, trait_covariates=["age"]),
        {},
        0.6,
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        n if n in ("weights", "strong") else pytest.param(n, marks=pytest.mark.slow)
        for n in REGRESSIONS
    ],
)
def test_a_latent_regression_gives_the_brute_force_integrals(name):
    model, roles, effect = REGRESSIONS[name]
    frame = table(effect)
    fit = lz.fit(model, lz.Responses(frame, items=ITEMS, covariates=["age"], **roles), starts=2)
    assert fit._program.has_table
    weights = frame["w"] if "weights" in roles else np.ones(len(frame))
    centre = np.average(frame["age"], weights=weights)
    joint, _ = by_brute_force(fit.params, frame, centre)
    expected = weights @ logsumexp(joint, (1, 2))
    assert fit.log_likelihood == pytest.approx(expected, abs=0.03)
    with jax.enable_x64(True):  # what the fitters maximise, on nodes that the rows share
        shared = fit._problem().likelihood(4)(fit._program, fit._estimate)
    assert shared == pytest.approx(expected, abs=0.03)

    new = frame.head(30).assign(age=np.r_[400, -100, frame["age"][2:30]])  # two lie far out
    new.loc[[0, 1], ITEMS[1:]] = np.nan  # so that their traits stay within the oracle's grid
    joint, traits = by_brute_force(fit.params, new, centre)
    np.testing.assert_allclose(fit.score_samples(new), total := logsumexp(joint, (1, 2)), atol=3e-3)
    shares = np.exp(joint - total[:, None, None])
    np.testing.assert_allclose(fit.predict_proba(new), shares.sum(2), atol=3e-3)
    means = (shares[..., None] * traits).sum((1, 2))
    np.testing.assert_allclose(fit.trait_scores(new), means, atol=0.01)


@pytest.mark.slow
def test_a_shared_grid_reaches_the_maximum_of_a_grid_for_each_row(monkeypatch):
    frame = table(1.5)
    frame.loc[0, ["age", *ITEMS]] = [200, *[1] * 6]  # sixteen standard deviations out
    data = lz.Responses(frame, items=ITEMS, covariates=["age"])
    shared = lz.fit(model := lz.LTA(1, "rasch", trait_covariates=["age"]), data)
    monkeypatch.setattr(marginal, "shared", lambda program, rule: rule)
    assert shared.log_likelihood == pytest.approx(lz.fit(model, data).log_likelihood, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("family", [lz.MLTA, lz.MFAMD])
def test_effects_keep_to_the_covariates_units_and_rotate_with_the_traits(family):
    frame, model = table(n=1500), family(1, 2, trait_covariates=["age", "other"])
    roles = {"items": ITEMS, "covariates": ["age", "other"]}
    fit = lz.fit(model, lz.Responses(frame, **roles))
    moved = lz.fit(model, lz.Responses(frame.assign(age=1e4 * frame["age"] + 7), **roles))
    assert fit.n_parameters == lz.fit(family(1, 2), frame[ITEMS]).n_parameters + 4
    assert moved.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.05)
    effects = [one.params["trait_covariate_effects"][0, 0, 0].item() for one in (fit, moved)]
    assert effects[0] == pytest.approx(1e4 * effects[1], rel=0.05)
    given = lz.with_params(model, fit.params, fit.responses)
    assert given.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.03)


@pytest.mark.slow
def test_the_other_covariates_act_on_the_classes():
    data = lz.Responses(table(), items=ITEMS, covariates=["age", "other"])
    fit = lz.fit(lz.MLTA(2, 1, "rasch", trait_covariates="age"), data, starts=2)
    assert fit.params["class_covariate"].to_numpy().tolist() == ["other"]
    assert fit.n_parameters == 1 + 12 + 1 + 1 + 1
    with pytest.warns(lz.LatentZooWarning, match="do not depend on 'age'"):
        lz.membership_probabilities(fit, {"age": [30, 50], "other": [0, 1]})


@pytest.mark.slow
def test_a_covariate_that_explains_the_whole_trait_is_warned_of():
    frame, rng = table(), np.random.default_rng(1)
    chances = expit((frame[["age"]].to_numpy() - 40) / 5)
    # Evenly spread thresholds make the answers even less dependent than chance would.
    frame[ITEMS] = 1 * (rng.permuted(np.tile(np.arange(6), (500, 1)), axis=1) + 0.5 < 6 * chances)
    data = lz.Responses(frame, items=ITEMS, covariates=["age"])
    fit = lz.fit(lz.LTA(1, "rasch", trait_covariates="age"), data)
    assert [note for note in fit.warnings if "explain nearly all" in note]


def test_a_formulas_term_can_act_on_the_traits():
    frame, term = table(), "poly(age, 2)"
    data = lz.Responses(frame, items=ITEMS, covariates=f"~ {term}")
    fit = lz.fit(lz.LTA(1, trait_covariates=[term]), data)
    data = lz.Responses(frame.assign(sq=frame["age"] ** 2), items=ITEMS, covariates=["age", "sq"])
    plain = lz.fit(lz.LTA(1, trait_covariates=["age", "sq"]), data)
    np.testing.assert_allclose(fit.trait_scores(frame[:9]), plain.trait_scores()[:9], atol=2e-3)


def own_regression(spread):
    def program(answers, covariates):
        intercepts, effect = array("intercepts", dist.Normal(), 6), array("effect", dist.Normal())
        scale = array("scale", dist.HalfNormal())
        with numpyro.plate("person", len(answers)):
            age = covariates[:, 0]
            trait = numpyro.sample("trait", dist.Normal(effect * age, spread(scale, age)))
            ticks = dist.Bernoulli(logits=intercepts + trait[:, None])
            numpyro.sample("ticks", ticks.to_event(1), obs=answers)

    return lz.Program(program)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 0.01])
def test_a_program_keeps_the_table_unless_covariates_reach_the_spread(scale):
    data = lz.Responses(table(), items=ITEMS, covariates=["age"])
    params = {"intercepts": np.full(6, -2.0), "effect": 0.05, "scale": scale}
    spreads = (lambda scale, age: scale), (lambda scale, age: scale + 0 * age)
    shifted, by_row = (lz.with_params(own_regression(one), params, data) for one in spreads)
    assert (shifted._program.has_table, by_row._program.has_table) == (True, False)
    assert shifted.log_likelihood == pytest.approx(by_row.log_likelihood, abs=0.03)


@pytest.mark.slow
def test_a_program_finds_the_maximum_where_the_covariate_explains_the_whole_trait():
    frame, rng = table(), np.random.default_rng(1)
    frame[ITEMS] = 1 * (rng.logistic(size=(500, 6)) < (frame[["age"]].to_numpy() - 40) / 5)
    data = lz.Responses(frame, items=ITEMS, covariates=["age"])
    spreads = (lambda scale, age: scale), (lambda scale, age: scale + 0 * age)
    shifted, by_row = (lz.fit(own_regression(one), data) for one in spreads)
    assert shifted.log_likelihood == pytest.approx(by_row.log_likelihood, abs=0.05)


@pytest.mark.slow
def test_the_bound_of_a_latent_regression_is_maximised_in_the_effects_too():
    data = lz.Responses(table(), items=ITEMS, covariates=["age"])
    model = lz.LTA(1, "rasch", trait_covariates=["age"])
    bound, exact = (lz.fit(model, data, method).params for method in ("vem", "ml"))
    on_logits = [(v["trait_covariate_effects"] * v["slopes"]).mean() for v in (bound, exact)]
    np.testing.assert_allclose(*on_logits, rtol=0.15)


def test_a_rating_scale_with_item_covariates_gives_the_brute_force_sum(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(4, size=(60, 5)), columns=ITEMS[:5]).assign(f=[0, 1] * 30)
    frame = frame.mask(rng.random(frame.shape) < 0.1)
    kind = pd.Categorical(list("xxyyzz"), ["z", "unused", "x", "y"])
    items = pd.DataFrame({"words": [10, 30, 25, 12, 40, 18], "kind": kind}, ITEMS)
    model = lz.LTA(1, item_model="rating_scale", item_covariates=items.iloc[::-1])
    effects, thresholds = np.array([0.03, -0.5, 0.4]), np.array([-1, 0.2, 0.8])
    slopes = np.linspace(0.5, 1.5, 6)
    params = {"mean_easiness": 0.3, "item_covariate_effects": effects, "thresholds": thresholds}
    fit = lz.with_params(model, params | {"slopes": slopes[:, None]}, frame)
    assert list(fit.params["item_covariate"]) == ["words", "kind=x", "kind=y"]
    assert fit.n_parameters == 4 + 2 + 6

    design = np.c_[items["words"], kind == "x", kind == "y"]
    nodes, joint = oracles.nodes(1)
    for name, easiness, slope in zip(
        ITEMS, 0.3 + (design - design.mean(0)) @ effects, slopes, strict=True
    ):
        steps = easiness + slope * nodes - (0 if name == "f" else thresholds)
        logs = log_softmax(np.pad(steps.cumsum(1), [(0, 0), (1, 0)]), 1)
        joint = joint + np.pad(logs.T, [(0, 1), (0, 0)])[frame[name].fillna(-1).astype(int)]
    np.testing.assert_allclose(fit.score_samples(), logsumexp(joint, 1), atol=1e-3)

    fit.save(tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc").model == model
    short = lz.with_params(model, fit.params, frame[ITEMS[:5]]).params["intercepts"]
    np.testing.assert_allclose(short, fit.params["intercepts"][:, :-1])
    assert [note for note in fit.warnings if "levels occur in 'f'" in note]
    turned = lz.with_params(model, fit.params, frame[ITEMS[::-1]])
    assert turned.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)


WORDS = pd.DataFrame({"words": [10, 30, 25, 12, 40, 18]}, ITEMS)


@pytest.mark.parametrize(
    ("settings", "changes", "message"),
    [
        ({"item_covariates": WORDS[1:]}, {}, "none names 'a'"),
        ({"item_covariates": pd.concat([WORDS, WORDS[:1]])}, {}, "more than one line for 'a'"),
        ({"item_covariates": WORDS.mask(WORDS == 30)}, {}, "finite value .* 'b'"),
        ({"item_covariates": WORDS.assign(kind="x")}, {}, "that vary, and has 'kind'"),
        ({"item_covariates": WORDS.assign(twice=2 * WORDS["words"])}, {}, "'twice' follows"),
        ({"item_covariates": WORDS}, {"a": 1}, "answered 'a' alike"),
        ({"item_covariates": WORDS}, {"a": np.arange(500) % 3}, "some are 'graded'"),
        (
            {"item_model": "rating_scale"},
            {"a": np.arange(500) % 3, "b": np.arange(500) % 4},
            "one set of levels",
        ),
        ({"trait_covariates": ["age"]}, {}, "Declare it"),
    ],
)
def test_settings_that_do_not_suit_the_data_are_refused(settings, changes, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(lz.LTA(1, **settings), table()[ITEMS].assign(**changes))


def test_what_a_latent_regression_cannot_take_is_refused():
    frame = table().assign(same=lambda frame: frame["group"])
    data = lz.Responses(frame, items=ITEMS, covariates=["same"], group="group")
    with pytest.raises(ValueError, match="'same' follows"):
        lz.fit(lz.LTA(1, trait_covariates=["same"]), data)
    data = lz.Responses(frame, items=ITEMS, covariates=["age"])
    with pytest.raises(ValueError, match="no trait_covariates"):
        lz.fit(lz.MFAMD(1, 1, trait_covariates=["age"]), data, "gibbs")


def test_a_grid_takes_a_table_as_one_value():
    assert len(lz.grid(lz.LTA, n_traits=1, item_covariates=WORDS, trait_covariates=["a", "b"])) == 1
    assert len(lz.grid(lz.LTA, n_traits=1, item_covariates=[None, WORDS])) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "column", "expected", "estimates"),
    [
        (
            {"slopes": "rasch", "trait_scale": "free", "constraints": lz.Fixed("slopes", 1)},
            "r2",
            (-4029.962, 27),
            {"trait_covariate_effects": [0.322, 0.0577], "trait_variances": [1.829]},
        ),
        ({}, "r2", (-4008.718, 50), {"trait_covariate_effects": [0.273, 0.0442]}),
        (
            {"slopes": "rasch"},
            "r2",
            (-4116.613, 6),
            {"item_covariate_effects": [-1.055, -2.042, -1.028, 0.671]},
        ),
        (
            {"slopes": "rasch", "item_model": "rating_scale"},
            "resp",
            (-6345.840, 26),
            {"thresholds": [-0.290, 0.290]},
        ),
    ],
)
def test_verbal_aggression_as_in_mirt_tam_and_lme4(field, settings, column, expected, estimates):
    long = field("verbagg")
    data = long.pivot(index="id", columns="item", values=column)
    if "trait_covariate_effects" in estimates:
        settings = settings | {"trait_covariates": (names := ["gender", "anger"])}
        data = lz.Responses(data.join(long.groupby("id")[names].first()), covariates=names)
    if "item_covariate_effects" in estimates:
        items = long.groupby("item")[["btype", "situ", "mode"]].first()
        settings = settings | {"item_covariates": items}
    fit = lz.fit(lz.LTA(1, **settings), data)
    assert (pytest.approx(fit.log_likelihood, abs=0.05), fit.n_parameters) == expected
    for name, values in estimates.items():
        np.testing.assert_allclose(fit.params[name].to_numpy().ravel(), values, rtol=3e-3)
