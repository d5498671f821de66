"""A program is fitted by its own densities, whichever fast route it might have taken."""

from threading import Event

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import latentzoo as lz
from latentzoo.backend import interpreter, primitives
from latentzoo.backend.reading import safeguards
from latentzoo.models import base
from tests import programs, small, surveys
from tests.programs import array


def program(make, traits=None):
    def function(answers):
        levels = array("levels", dist.Normal(0, 3), answers.shape[1])
        with numpyro.plate("row", len(answers)):
            trait = numpyro.sample("traits", traits or dist.Normal())
            numpyro.sample("responses", make(levels + trait[:, None]), obs=answers)

    return lz.Program(function)


def softened(kind):
    """A subclass whose density is that of the `kind` to the power 0.7, which no formula has."""
    return type("Softened", (kind,), {"log_prob": lambda self, x: 0.7 * kind.log_prob(self, x)})


def pairs(logits):
    return jnp.stack([0 * logits, logits], -1)


KINDS = {
    dist.BernoulliLogits: lambda kind, x: kind(x).to_event(1),
    dist.BernoulliProbs: lambda kind, x: kind(jax.nn.sigmoid(x)).to_event(1),
    dist.CategoricalLogits: lambda kind, x: kind(pairs(x)).to_event(1),
    dist.CategoricalProbs: lambda kind, x: kind(jax.nn.softmax(pairs(x))).to_event(1),
    dist.Normal: lambda kind, x: kind(x, 1.0).to_event(1),
    dist.MultivariateNormal: lambda kind, x: kind(x, jnp.eye(6)),
}


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
@pytest.mark.usefixtures("float64")
def test_a_subclass_is_fitted_by_its_own_log_prob(kind):
    table, levels = surveys.one_trait(20, 0), np.linspace(-1, 1, 6)
    if kind in (dist.Normal, dist.MultivariateNormal):
        table += np.random.default_rng(0).normal(size=table.shape)

    def make(logits):
        return KINDS[kind](own, logits)

    own, grid = softened(kind), np.linspace(-8, 8, 321)
    answers = table.to_numpy(int if make(levels).is_discrete else float)
    logs = make(levels + grid[:, None, None]).log_prob(answers)
    expected = np.log(np.exp(logs.T + dist.Normal().log_prob(grid)).sum(1) / 20).sum()
    found = lz.with_params(program(make), {"levels": levels}, table).log_likelihood
    assert found == pytest.approx(expected, abs=0.01)


class Guessing(dist.BernoulliLogits):
    def log_prob(self, value):
        return dist.Bernoulli(0.25 + 0.75 * self.probs).log_prob(value)


def test_a_subclass_is_simulated_by_its_own_log_prob():
    model, values = program(lambda x: Guessing(x).to_event(1)), {"levels": np.zeros(6)}
    drawn = lz.with_params(model, values, surveys.one_trait(20, 0)).simulate(4000)
    # By symmetry half would be right without guessing. A row's mean has an SD below 0.5.
    assert drawn.to_numpy(float).mean() == pytest.approx(0.625, abs=4 * 0.5 / 4000**0.5)


def test_measurements_that_cannot_be_simulated_by_their_log_prob_bring_a_warning():
    model = program(lambda x: softened(dist.Normal)(x, 1.0).to_event(1))
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)))
    with pytest.warns(lz.LatentZooWarning, match="has its own log_prob but inherits sample"):
        lz.with_params(model, {"levels": np.zeros(2)}, table).simulate(5)


def test_a_chain_with_another_density_is_refused():
    def function(answers):
        probs = array("probs", dist.Beta(1, 1), 2, 1)
        chain = softened(lz.MarkovChain)(np.ones(2) / 2, np.ones((2, 2)) / 2, answers.shape[1])
        with numpyro.plate("person", len(answers)):
            states = numpyro.sample("states", chain)
            numpyro.sample("y", dist.Bernoulli(probs[states]).to_event(2), obs=answers)

    table = pd.DataFrame({"id": [0, 0, 1, 1], "t": [0, 1, 0, 1], "y": [0, 1, 1, 0]})
    with pytest.raises(ValueError, match="'states' has its own log_prob"):
        lz.fit(lz.Program(function), lz.Responses(table, case="id", time="t"))


def test_traits_with_another_density_are_refused():
    model = program(lambda x: dist.Bernoulli(logits=x).to_event(1), softened(dist.Normal)(0, 1))
    with pytest.raises(ValueError, match="'traits' is Softened"):
        lz.fit(model, surveys.one_trait(20, 0))


@pytest.fixture
def unchecked(monkeypatch):
    """Nothing that a test has broken may be remembered after it."""
    monkeypatch.setattr(interpreter, "_SWITCHED_OFF", off := Event())
    monkeypatch.setattr(interpreter, "switch_off", off.set)
    monkeypatch.setattr(safeguards, "_CHECKED", set())
    interpreter._interpreter.cache_clear()
    yield off
    interpreter._interpreter.cache_clear()


def test_a_wrong_operation_switches_the_interpreter_off(unchecked, monkeypatch):
    table, model = surveys.two_classes(100, 0)[0], programs.lca(2)
    expected = lz.fit(lz.LCA(2), table, starts=2).log_likelihood
    monkeypatch.setitem(primitives.ELEMENTWISE, "log", lambda x: 1.01 * np.log(x))
    with pytest.warns(lz.LatentZooWarning, match="interpreter disagrees"):
        found = lz.fit(model, table, starts=2).log_likelihood
    assert found == pytest.approx(expected, abs=1e-3)


def test_a_changed_stock_density_is_refused(unchecked, monkeypatch):
    usual = dist.BernoulliLogits.log_prob
    monkeypatch.setattr(dist.BernoulliLogits, "log_prob", lambda self, x: usual(self, x) / 2)
    with pytest.raises(ValueError, match="differs from the usual density"):
        lz.fit(program(lambda x: dist.Bernoulli(logits=x).to_event(1)), surveys.one_trait(20, 0))


@pytest.mark.slow
@pytest.mark.parametrize("model", [*small.MODELS, *small.EXTENDED], ids=small.name)
def test_under_a_newer_jax_each_family_is_checked(model, unchecked, monkeypatch):
    monkeypatch.setattr(base, "IS_TESTED", False)
    model._checked(small.responses(model))
    assert len(safeguards._CHECKED) == 1
    assert not unchecked.is_set()


@pytest.mark.parametrize("slope", [0.0, 0.7], ids=["alike in all rows", "with a covariate"])
def test_a_multivariate_normal_may_have_one_mean_for_all_its_items(slope):
    def function(answers, covariates=None):
        mean = numpyro.sample("level", dist.Normal()) + jnp.zeros(1)
        mean += 0 if covariates is None else slope * covariates
        with numpyro.plate("row", len(answers)):
            numpyro.sample("y", dist.MultivariateNormal(mean, jnp.eye(3) + 1), obs=answers)

    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 4)), columns=[*"abcx"])
    data = lz.Responses(frame, items=[*"abc"], covariates=["x"] if slope else None)
    residuals = frame[[*"abc"]].sub(0.5 + slope * frame["x"], axis=0)
    expected = stats.multivariate_normal(cov=np.eye(3) + 1).logpdf(residuals).sum()
    found = lz.with_params(lz.Program(function), {"level": 0.5}, data).log_likelihood
    assert found == pytest.approx(expected)
