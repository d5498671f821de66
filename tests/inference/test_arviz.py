"""The calls of ArviZ's gallery that suit survey data, on gaps and mixed items."""

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import special, stats

import latentzoo as lz
from benchmarks.simulations import profiles
from latentzoo.inference.psis import smoothed

OLD = az.__version__.startswith("0.")
# CI runs the slow tests under ArviZ 1 only.
slow_if_new = (lambda test: test) if OLD else pytest.mark.slow
WEIGHTS = {"var_names": ["weights", "rates"]}
BINARY, LEVELS, NUMBER = ({"var_names": [name]} for name in ("smokes", "pet", "weight"))


@pytest.fixture(scope="module")
def data():
    frame = profiles(0, 150)[0].drop(columns=["age", "area"])
    frame = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.1)
    return lz.Responses(frame, nominal=["pet"], continuous=["weight"], counts=["visits"])


@pytest.fixture(scope="module")
def post(data):
    return lz.fit(lz.LCA(2), data, "hmc", chains=2, warmup=200, draws=150, starts=4)


@pytest.fixture(scope="module")
def exports(post):
    every = {"prior": True, "posterior_predictive": True}
    return {
        "whole": post.to_arviz(log_prior=True, **every),
        "items": post.to_arviz(by_item=True, **every),
    }


BOTH = [
    *(("whole", name, {}) for name in ("summary", "loo", "plot_energy", "plot_forest")),
    *(("whole", f"plot_{name}", WEIGHTS) for name in ("trace", "rank", "ess", "mcse", "autocorr")),
    ("whole", "plot_pair", WEIGHTS),
    ("whole", "plot_parallel", WEIGHTS),
]
BEFORE_1 = [
    ("whole", "plot_trace", {}),
    ("whole", "plot_posterior", WEIGHTS),
    ("whole", "plot_dist_comparison", {"var_names": ["weights"]}),
    ("whole", "psens", {}),
    ("whole", "waic", {}),
    ("whole", "plot_ppc", {"num_pp_samples": 10}),
    ("whole", "plot_ppc", {"num_pp_samples": 10, "group": "prior"}),
    ("items", "plot_ppc", {"num_pp_samples": 10}),
    ("items", "plot_bpv", {"kind": "t_stat", "t_stat": "mean"}),
    ("items", "plot_loo_pit", {"y": "weight"}),
]
SINCE_1 = [
    ("whole", "plot_trace_dist", {}),
    ("whole", "plot_convergence_dist", {}),
    ("whole", "psense_summary", {}),
    *(("whole", f"plot_{n}", WEIGHTS) for n in ("dist", "ridge", "prior_posterior", "psense_dist")),
    ("whole", "plot_psense_quantities", {"var_names": ["weights"]}),
    ("whole", "plot_ppc_dist", {"num_samples": 10}),
    ("items", "plot_loo_pit", {}),
    ("items", "plot_ppc_pit", {}),
    ("items", "plot_ppc_tstat", {}),
    ("items", "plot_ppc_dist", NUMBER | {"num_samples": 10}),
    ("items", "plot_ppc_dist", NUMBER | {"num_samples": 10, "group": "prior_predictive"}),
    ("items", "plot_ppc_interval", NUMBER),
    ("items", "plot_ppc_rootogram", {"var_names": ["visits"]}),
    ("items", "plot_ppc_rootogram", LEVELS),
    ("items", "plot_ppc_pava", BINARY),
    ("items", "plot_ppc_pava", LEVELS | {"data_type": "categorical"}),
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("layout", "name", "options"),
    BOTH + (BEFORE_1 if OLD else SINCE_1),
    ids=lambda value: value if isinstance(value, str) else "",
)
@slow_if_new
def test_a_call_of_the_gallery_gives_a_result(exports, layout, name, options):
    plt.close("all")
    found = getattr(az, name)(exports[layout], **options)
    if name.startswith("plot"):
        assert any(ax.has_data() for ax in plt.gcf().axes)
    else:
        assert len(str(found)) > 100


def test_each_item_is_a_variable_over_those_who_answered_it(exports, data):
    frame, (whole, items) = data.to_frame(), exports.values()
    for name in ("smokes", "weight", "visits"):
        answers, rows = frame[name].dropna(), {f"{name}_row": "row"}
        np.testing.assert_array_equal(items.observed_data[name], answers.astype(float))
        assert (items.observed_data[name].dtype.kind == "i") == (name != "weight")
        for group in ("posterior_predictive", "prior_predictive", "log_likelihood"):
            own = whole[group]["responses"].sel(row=answers.index)
            own = own.sel(item=name) if "item" in own.dims else own
            np.testing.assert_allclose(items[group][name].rename(rows), own)
    assert (whole.posterior_predictive["responses"].isnull() == frame.isna().to_numpy()).all()


def test_the_log_prior_is_the_density_of_the_draws(exports):
    draws, logs = exports["whole"].posterior, exports["whole"].log_prior
    np.testing.assert_allclose(logs["weights"], stats.beta.logpdf(draws["weights"][..., 0], 2, 2))
    rates = stats.lognorm.logpdf(draws["rates"], 3).sum((-2, -1))
    np.testing.assert_allclose(logs["rates"], rates)


def test_the_prior_is_the_model_s(votes):
    model = lz.LTA(1, priors={"slopes": dist.LogNormal(0, 0.5), "intercepts": dist.Normal(2, 1e-3)})
    drawn = lz.sample_prior(model, votes, draws=300)
    assert (
        stats.kstest(np.log(drawn.prior["slopes"]).values.ravel(), stats.norm(0, 0.5).cdf).pvalue
        > 1e-4
    )
    table = lz.prior_predictive_check(model, votes, "means", n=50)
    assert (table["lower"] > 0.65).all()
    np.testing.assert_allclose(table["observed"], (votes == "y").sum() / votes.count())
    copies = drawn.prior_predictive["responses"]
    assert table["mean"].mean() == pytest.approx(float(copies.mean()), abs=0.005)


def test_what_has_no_prior_to_sample_says_so(votes, lca_fit):
    def tilted(answers):
        logit = numpyro.sample("logit", dist.Normal())
        numpyro.factor("tilt", logit)
        with numpyro.plate("row", len(answers)):
            trait = numpyro.sample("traits", dist.Normal().expand([1]).to_event(1))
            logits = logit + trait * np.ones(16)
            numpyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=answers)

    with pytest.raises(ValueError, match="factor 'tilt'"):
        lz.sample_prior(lz.Program(tilted), votes)
    with pytest.raises(ValueError, match="number of types"):
        lz.sample_prior(lz.LLS(), votes)
    with pytest.raises(ValueError, match="needs a posterior"):
        lca_fit.to_arviz(log_prior=True)


def test_gaps_that_a_model_makes_are_no_answers(votes):
    copies = lz.sample_prior(lz.LLS(2, gaps="level"), votes, draws=5).prior_predictive["responses"]
    assert set(np.unique(copies.fillna(9))) == {0, 1, 9}


def test_a_repeated_log_likelihood_is_kept_from_sensitivity_analyses(post):
    with pytest.raises(ValueError, match="export of its own"):
        post.to_arviz(by_item=True, log_prior=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_select_compares_posteriors_as_arviz_does(data):
    options = {"method": "hmc", "chains": 2, "warmup": 200, "draws": 150, "starts": 4}
    found = lz.select([lz.LCA(1), lz.LCA(2)], data, **options)
    loos = [az.loo(fit.to_arviz(), pointwise=True, reff=1.0) for fit in found.fits]
    terms = [-2 * np.asarray(loo.loo_i if OLD else loo.elpd_i) for loo in loos]
    table, count = found.table, len(terms[0])
    assert found.criterion == "loo"
    np.testing.assert_allclose(table["loo"], np.sum(terms, axis=1))
    np.testing.assert_allclose(table["delta_error"], [np.std(np.subtract(*terms)) * count**0.5, 0])
    np.testing.assert_allclose(
        table["pareto_k"], [np.max(np.asarray(loo.pareto_k)) for loo in loos]
    )
    assert {"bic", "aic", "entropy"} <= set(table)


def test_a_tail_of_one_repeated_draw_is_left_unsmoothed():
    ratios = np.random.default_rng(0).normal(size=(2, 40))
    ratios[0, :10] = 5
    log_weights, pareto_k = smoothed(ratios)
    np.testing.assert_allclose(np.exp(log_weights[0]), special.softmax(ratios[0]))
    assert np.isfinite(pareto_k).tolist() == [False, True]
    np.testing.assert_allclose(log_weights[1], smoothed(ratios[1])[0])


@pytest.mark.slow
def test_a_posterior_prints_its_diagnostics(post):
    post.to_arviz()
    lz.predictive_check(post, "means", n=10)
    summary, text = post.summary(), " ".join(repr(post).split())
    for fact in [
        f"R-hat at most {summary['r_hat'].max():.3f}",
        f"bulk ESS at least {summary['ess_bulk'].min():.0f}",
        f"divergences {post._sample_stats['diverging'].sum()} modes 1",
        "rates ~ LogNormal(0, 3)",
        f"LOO {post._loo.deviance:.1f} ±",
        "of 5 means lie outside",
    ]:
        assert fact in text
    assert "class_covariate" not in text
    assert "posterior predictive" in post._repr_html_()


@pytest.mark.filterwarnings("ignore")
@slow_if_new
def test_the_gibbs_kernel_has_vectorised_chains_and_goes_to_arviz(votes):
    kernel, runs = lz.GibbsKernel(lz.MFAMD(1, 0), votes.iloc[:50, :3]), []
    for method in ("vectorized", "sequential"):
        options = {"num_chains": 2, "chain_method": method, "progress_bar": False}
        runs.append(MCMC(kernel, num_warmup=0, num_samples=4, **options))
        runs[-1].run(jax.random.key(0))
    together, apart = (az.from_numpyro(run).posterior["means"] for run in runs)
    assert together.shape[:2] == (2, 4)
    np.testing.assert_allclose(together, apart, rtol=0.02, atol=0.02)
    assert not np.allclose(together[0], together[1])
