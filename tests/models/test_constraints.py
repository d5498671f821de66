"""Constraints: what they select, the values that they leave open, and what they refuse."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import latentzoo as lz
from benchmarks.r_tables import ITEMS, PATTERN, classes, likert, profiles
from latentzoo.backend.parameters.ranges import Covariances, Ordered, Simplex, Ties, ZeroSums
from latentzoo.inference.problems.counting import stated_counts
from latentzoo.inference.running.threads import in_float64

LIKERT = likert(300)
BINARY = (LIKERT[ITEMS[:4]].dropna() > 1) * 1
GROUPS = lz.Responses(LIKERT, group="group")
RANGES = {
    "simplex": (Simplex(np.array([0, 0, 0, 1, 1, 1])), (3, 6), 0.2, 12),
    "ordered": (Ordered(np.array([0, 0, 0, 1, 1, 1]), falling=True), (2, 6), 0.3, 12),
    "covariances": (Covariances(prior=dist.HalfNormal(1)), (2, 3, 3), 0.0, 12),
    "sums": (ZeroSums((-1,)), (3, 4), 0.5, 9),
}


@pytest.mark.parametrize("name", RANGES)
@pytest.mark.parametrize("seed", range(5))
def test_any_values_of_the_sites_keep_the_constraints_and_the_range(name, seed):
    """One cell is tied to its like in the next row of the first axis, and another is fixed."""
    (kind, shape, value, n_free), rng = RANGES[name], np.random.default_rng(seed)
    sets = kind.cells(shape).copy()
    tied, held = ((2, 1), (1, 0)) if name == "covariances" else ((1,), (3,))
    sets[sets == sets[1][tied]] = sets[0][tied]
    fixed = np.where(sets == sets[0][held], value, np.nan)
    ties = Ties.none(shape)._replace(sets=sets.ravel(), fixed=fixed.ravel())
    restricted = kind.restricted("x", ties)
    sites = {site: rng.uniform(0.35, 0.65, size) for site, size in restricted.sizes.items()}
    found = restricted.value(sites)
    assert kind.allows(found)
    assert (found[1][tied], found[0][held]) == pytest.approx((found[0][tied], value))
    assert sum(restricted.sizes.values()) == n_free - 2
    for site, values in restricted.sites(found).items():
        np.testing.assert_allclose(values, sites[site])


def test_the_free_probabilities_keep_their_dirichlet_prior():
    fixed = np.array([np.nan, 0.4, np.nan, np.nan])
    restricted = Simplex(concentration=2.0).restricted("x", Ties.none((4,))._replace(fixed=fixed))
    beta = restricted.priors()["x_shares"].base_dist
    shares = np.random.default_rng(0).beta(beta.concentration1, beta.concentration0, (1000, 2))
    draws = np.array([restricted.value({"x_shares": own}) for own in shares])
    for cell in (0, 2, 3):
        assert stats.kstest(draws[:, cell] / 0.6, stats.beta(2, 4).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("constraint", "fewer"),
    [
        (lz.Fixed("weights", 0.5, class_=0), 1),
        (lz.Equal("weights"), 2),
        (lz.Fixed("probs", 1, response="q0=1", class_=[0, 1]), 4),
        (lz.Equal("probs", item="q0"), 4),
        (lz.Equal("probs", item=["q0", "q1"]), 6),
        (lz.Equal("probs", item="q0", class_=[0, 2]), 2),
        (lz.Equal("probs", response="q0=2"), 2),
        (lz.Equal("probs", response=["q0=1", "q0=2"]), 3),
        (lz.Fixed("class_covariate_effects", 0), 2),
        (lz.Equal("class_covariate_effects", class_=[0, 1]), 1),
    ],
    ids=repr,
)
def test_the_count_follows_the_constraints(constraint, fewer):
    data = lz.Responses(classes(100), items=ITEMS[:3], covariates=["x"])
    program = in_float64(lz.LCA(3).constrain(constraint)._checked)(data)
    assert in_float64(stated_counts)(program)[0] == 2 + 3 * 3 * 2 + 2 - fewer


@pytest.mark.parametrize(
    ("model", "constraints", "message"),
    [
        (lz.LTA(1), [lz.Fixed("slope", 1)], "is no parameter.*Did you mean 'slopes'"),
        (lz.LTA(1), [lz.Fixed("slopes", 1, item="q9")], "has no such item"),
        (lz.LTA(1), [lz.Fixed("slopes", 1, items="q0")], "names the axis 'items'"),
        (lz.LTA(1), [lz.Fixed("slopes", 1, item=[])], "has no such item"),
        (lz.LTA(1), [lz.Fixed("slopes", [1, 2, 3], item=["q0", "q1"])], "values of the shape"),
        (lz.LTA(1), [lz.Equal("slopes", item=["q0"])], "no two cells"),
        (lz.LTA(1), [lz.Fixed("slopes", 1), lz.Fixed("slopes", 2, item="q0")], "contradicts"),
        (
            lz.LTA(1),
            [lz.Fixed("slopes", [1, 2], item=ITEMS[:2]), lz.Equal("slopes")],
            "contradicts",
        ),
        (lz.LTA(1), [lz.Fixed("intercepts", [0, 1, 2], item="q0")], "keep their order"),
        (lz.LTA(1), [lz.ByTime("slopes")], "LatentTransition"),
        (lz.LTA(1), [lz.Fixed("trait_means", 1, group=0)], "the model itself settles"),
        (lz.LTA(2, pattern=PATTERN), [lz.Fixed("slopes", 1, item="q0", trait="second")], "settles"),
        (lz.LTA(2, pattern=PATTERN), [lz.Fixed("correlations", 1.5)], "No valid"),
        (lz.LCA(2), [lz.Fixed("weights", 0.7)], "sum to 1"),
        (lz.LCA(2), [lz.Fixed("probs", -0.1, response="q0=1")], "No valid"),
        (lz.MCLT(2, 1), [lz.Fixed("covariances", 1)], "is not free to constrain"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_constraint_that_cannot_hold_is_refused(model, constraints, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(model.constrain(*constraints), GROUPS)


def test_an_item_is_not_freed_for_a_group_that_was_not_asked_it():
    frame = BINARY.assign(group=np.arange(len(BINARY)) % 3)
    data = lz.Responses(frame.assign(q0=frame["q0"].mask(frame["group"] == 0)), group="group")
    program = in_float64(lz.LCA(2).constrain(lz.ByGroup("probs"))._checked)(data)
    assert in_float64(stated_counts)(program)[0] == 3 * (1 + 2 * 4) - 2


def test_correlations_with_one_item_stay_valid_under_their_prior():
    model = lz.LCA(1, dependent_pairs=[("q0", "q1"), ("q0", "q2"), ("q0", "q3")])
    program = in_float64(model._checked)(lz.Responses(profiles(50).drop(columns="label")))
    found = program.restrictions["correlations"].example(0.99)
    assert np.linalg.eigvalsh(found).min() > 0
    np.testing.assert_array_equal(found[0, 1:, 1:], np.eye(3))


def test_groups_keep_a_users_dirichlet_and_refuse_a_prior_that_they_cannot_keep():
    model = lz.LCA(2, priors={"weights": dist.Dirichlet(np.array([5.0, 7.0]))})
    beta = in_float64(model._checked)(GROUPS).restrictions["weights"].priors()["weights_shares"]
    np.testing.assert_allclose(beta.mean, 5 / 12, rtol=1e-6)

    def hierarchical():
        return dist.Dirichlet(numpyro.sample("size", dist.Gamma(2, 1)) * np.ones(2))

    with pytest.raises(ValueError, match="must be a Dirichlet"):
        lz.fit(lz.LCA(2, priors={"weights": hierarchical}), GROUPS, "map")


@pytest.mark.slow
def test_one_class_is_a_baseline_for_groups():
    with pytest.warns(lz.LatentZooWarning, match="group= has no effect"):
        fit = lz.fit(lz.LCA(1), GROUPS)
    assert fit.bic == pytest.approx(lz.fit(lz.LCA(1), LIKERT[ITEMS]).bic, abs=0.01)


@pytest.mark.slow
def test_ordered_items_keep_their_probabilities_beside_constrained_ones():
    model = lz.LCA(2, ordered=True).constrain(lz.Equal("probs", item="q1"))
    fit = lz.fit(model, lz.Responses(LIKERT[ITEMS[:4]], ordinal=["q0"]), starts=1)
    np.testing.assert_allclose(fit.params["probs"], lz.response_probabilities(fit), atol=1e-9)


def test_other_mistakes_are_refused():
    with pytest.raises(ValueError, match=r"needs lz\.Responses\(frame, group="):
        lz.fit(lz.LCA(2).constrain(lz.ByGroup("probs")), BINARY)
    with pytest.raises(ValueError, match="variances are positive"):
        lz.fit(lz.LCA(2).constrain(lz.Fixed("variances", 0)), profiles(50).drop(columns="label"))
    with pytest.raises(ValueError, match="takes no constraints"):
        lz.fit(lz.LLS(2).constrain(lz.Equal("weights")), BINARY)
    with pytest.raises(TypeError, match="Constraints are"):
        lz.LCA(2).constrain("probs")
    with pytest.raises(ValueError, match="finite numbers"):
        lz.Fixed("probs", np.nan)


def test_constrain_returns_a_new_model_that_prints_as_it_was_made():
    model = lz.LCA(2)
    other = model.constrain(lz.Fixed("probs", 0.5, class_=0, item=["a", "b"]))
    assert not model.constraints
    assert other == eval(repr(other), vars(lz))
    assert other == model.constrain(lz.Fixed("probs", 0.5, **{"class": 0}, item=("a", "b")))


@pytest.mark.slow
def test_estimates_and_errors_are_those_of_the_restricted_likelihood():
    """Beside SciPy's maximum and a numerical Hessian of the likelihood in its free parameters."""
    x = BINARY.to_numpy()

    def unpack(free):
        return expit(free[[1, 1, 2, 3, 4, 5, 6, 0]].reshape(2, 4))

    def loss(free):
        probs = unpack(free)
        logs = x @ np.log(probs).T + (1 - x) @ np.log1p(-probs).T
        return -logsumexp(logs + np.log([0.35, 0.65]), axis=1).sum()

    starts = (np.array([1, -1, -1, -1, 1, 1, 1]) * sign for sign in (1, -1))
    best = min((optimize.minimize(loss, own, tol=1e-9) for own in starts), key=lambda r: r.fun)
    constraints = (
        lz.Fixed("weights", 0.35, class_=0),
        lz.Equal("probs", item=["q0", "q1"], class_=0),
    )
    fit = lz.fit(lz.LCA(2).constrain(*constraints), BINARY)
    assert (fit.log_likelihood, fit.n_parameters) == (pytest.approx(-best.fun, abs=1e-3), 7)
    probs, errors = unpack(best.x), lz.standard_errors(fit)
    np.testing.assert_allclose(fit.params["probs"][:, 1::2], probs, atol=2e-3)
    curvature = optimize.approx_fprime(
        best.x, lambda at: optimize.approx_fprime(at, loss, 1e-5), 1e-4
    )
    expected = np.sqrt(np.linalg.inv(curvature).diagonal())[[1, 1, 2, 3, 4, 5, 6, 0]].reshape(2, 4)
    np.testing.assert_allclose(errors["probs"][:, 1::2], expected * probs * (1 - probs), rtol=0.02)
    assert (errors["weights"] == 0).all()


@pytest.mark.slow
def test_equal_values_are_equal_in_the_datas_units_in_every_draw():
    frame = profiles(200).drop(columns="label") * [1, 3, 1, 1] + [0, 1, 0, 0]
    constraints = (
        lz.Equal("means", continuous=["q0", "q1"], class_=1),
        lz.Fixed("variances", 2, item="q2"),
    )
    post = lz.fit(lz.LCA(2).constrain(*constraints), frame, "hmc", chains=1, warmup=50, draws=50)
    draws = post.to_arviz(log_likelihood=False).posterior
    np.testing.assert_allclose(draws["means"][..., 1, 0], draws["means"][..., 1, 1])
    np.testing.assert_allclose(draws["variances"][..., 2], 2)
    assert draws["means"][..., 1, 0].std() > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data", "named"),
    [
        (lz.LCA(3).constrain(lz.Equal("probs", class_=[0, 1])), BINARY, "'weights'"),
        (lz.LTA(2, pattern={"all": ITEMS, "some": ITEMS[4:]}), LIKERT[ITEMS], "'correlations'"),
        (
            lz.LTA(1).constrain(*(lz.ByGroup("intercepts", item=name) for name in ITEMS)),
            GROUPS,
            "'trait_means'",
        ),
    ],
    ids=["classes", "traits", "groups"],
)
def test_a_model_that_is_not_identified_says_so(model, data, named):
    with pytest.warns(lz.LatentZooWarning, match=f"not identified: .*{named}"):
        lz.fit(model, data, starts=1)


@pytest.mark.slow
def test_a_users_program_takes_constraints_and_groups(tmp_path):
    def two_classes(answers):
        weights = numpyro.sample("weights", dist.Dirichlet(np.ones(2)))
        probs = numpyro.sample("probs", dist.Beta(1, 1).expand([2, 4]).to_event())
        with numpyro.plate("row", len(answers)):
            member = numpyro.sample("class", dist.Categorical(weights))
            numpyro.sample("y", dist.Bernoulli(probs[member]).to_event(1), obs=answers)

    data = lz.Responses(BINARY.assign(group=LIKERT["group"]), group="group")
    constraints = lz.ByGroup("probs", item="q1"), lz.Equal("probs", item=["q2", "q3"])
    model = lz.Program(two_classes, {"weights": ["class"], "probs": ["class", "item"]})
    ours, built_in = (lz.fit(own.constrain(*constraints), data) for own in (model, lz.LCA(2)))
    assert ours.log_likelihood == pytest.approx(built_in.log_likelihood, abs=1e-3)
    assert ours.n_parameters == built_in.n_parameters == 10
    ours.save(tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc").params.equals(ours.params)
    back = lz.load(tmp_path / "fit.nc", model=ours.model)
    pd.testing.assert_frame_equal(back.predict_proba(), ours.predict_proba())
