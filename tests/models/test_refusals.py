"""Programs that cannot be integrated row by row get an error that names the site."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import latentzoo as lz
from tests import programs
from tests.programs import array

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.integers(2, size=(50, 4)), columns=list("abcd"))
WITH_AGE = lz.Responses(FRAME.assign(age=RNG.random(50)), covariates=["age"])


def observe(logits, answers, name="y"):
    numpyro.sample(name, dist.Bernoulli(logits=logits).to_event(1), obs=answers)


def in_rows(body):
    def function(answers, covariates=None):
        b = array("b", dist.Normal(), answers.shape[1])
        with numpyro.plate("row", len(answers)):
            body(b, answers, covariates)

    return lz.Program(function)


def trait(name="traits", distribution=None):
    return numpyro.sample(name, distribution or dist.Normal())[:, None]


def scaled(b, answers, _):
    with numpyro.handlers.scale(scale=2.0):
        observe(b, answers)


def class_given_traits(b, answers, _):
    member = numpyro.sample("class", dist.Bernoulli(logits=trait()[:, 0]))
    observe(b * member[:, None], answers)


BODIES = {
    "'y'.* other rows": lambda b, a, x: observe(b + (t := trait()) - t.mean(), a),
    "'y'.* position": lambda b, a, x: observe(b * jnp.arange(len(a))[:, None], a),
    "'y'.* their number": lambda b, a, x: observe(b / len(a), a),
    "'y'.* depends on the answers": lambda b, a, x: observe(b * jnp.roll(a, 1, 0), a),
    "'skills' make a grid of 1,048,576 nodes": lambda b, a, x: observe(
        b + array("skills", dist.Bernoulli(0.5), 20).sum(-1, keepdims=True), a
    ),
    "'traits' have 11 normal variables": lambda b, a, x: observe(
        b + array("traits", dist.Normal(), 11).sum(-1, keepdims=True), a
    ),
    "'second' depends on another normal variable, and not only through its mean": lambda b, a, x: (
        observe(b + trait("second", dist.Normal(0, jnp.exp(trait("first")[:, 0]))), a)
    ),
    "'traits' is StudentT": lambda b, a, x: observe(b + trait("traits", dist.StudentT(3)), a),
    "'class' is Poisson": lambda b, a, x: observe(b + trait("class", dist.Poisson(1)), a),
    "'class' depends on the traits": class_given_traits,
    "'z' observes the column 'a', which 'y'": lambda b, a, x: (
        observe(b, a),
        observe(b[:1], a[:, :1], "z"),
    ),
    "No site observes the column 'd'.*'y'": lambda b, a, x: observe(b[:3], a[:, :3]),
    "'y' observes something other": lambda b, a, x: observe(b, 1 - a),
    "'y' is scaled": scaled,
    "'extra' is scaled, masked or a factor": lambda b, a, x: (
        observe(b, a),
        numpyro.factor("extra", b[0]),
    ),
    "last site.*'b'.*as a covariate": lambda b, a, x: observe(
        b * np.ones((50, 1)) + a.max().item(), a
    ),
    "observes nothing": lambda b, a, x: None,
    "'y'.* one draw for each answer": lambda b, a, x: observe(b * np.ones((50, 1)), a),
}


@pytest.mark.parametrize("message", BODIES)
def test_rows_that_cannot_be_integrated(message):
    with pytest.raises(ValueError, match=message):
        lz.fit(in_rows(BODIES[message]), FRAME)


def outside(first):
    def function(answers):
        b = first(answers)
        with numpyro.plate("row", len(answers)):
            observe(b, answers)

    return lz.Program(function)


@pytest.mark.parametrize(
    ("first", "message"),
    [
        (
            lambda a: array("ability", dist.Normal(), len(a), 1),
            "'ability' has a value for each row",
        ),
        (lambda a: array("b", dist.Normal(a.mean(0)), 4), "'b'.* depends on their 'answers'"),
        (lambda a: array("b", dist.Normal(0, len(a)), 4), "'b'.* their number"),
        (lambda a: array("on", dist.Bernoulli(0.5), 4), "'on'.* only continuous parameters"),
        (lambda a: array("class", dist.Normal(), 4), "'class' has the name of"),
        (lambda a: numpyro.param("b", jnp.zeros(4)), "'b' is a numpyro.param"),
        (lambda a: numpyro.sample("x", dist.Normal(), obs=a), "'x' is observed outside"),
    ],
    ids=range(7),
)
def test_parameters_that_are_not(first, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(outside(first), FRAME)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (in_rows(lambda b, a, x: observe(b * (x - x.mean()), a)), WITH_AGE, "'y'.* other rows"),
        (in_rows(lambda b, a, x: observe(b, a)), WITH_AGE, "makes no use of `covariates`"),
        (programs.lca(2), WITH_AGE, "covariates 'age', but classes.* takes none"),
        (lz.Program(lambda answers, covariates: None), FRAME, "needs more than `answers`"),
        (
            programs.lca(2),
            FRAME.assign(d=np.arange(50) % 3),
            "'responses'.*'d', which has 3 levels",
        ),
        (programs.lca(2), FRAME.assign(d=RNG.random(50)), "'responses'.*'d', which is continuous"),
        (lz.Program(programs.lca(2).function, {"prob": ["item"]}), FRAME, "Did you mean 'probs'"),
        (lz.Program(programs.lca(2).function, {"probs": ["item"]}), FRAME, "Name each axis once"),
        (lz.Program(programs.lca(2).function, {"probs": ["item", "class"]}), FRAME, "length 2"),
    ],
    ids=range(9),
)
def test_data_and_axes_that_do_not_suit(model, data, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(model, data)


def numbers(distribution):
    def function(answers):
        scale = array("scale", dist.HalfNormal(), answers.shape[1])
        with numpyro.plate("row", len(answers)):
            numpyro.sample("y", distribution(scale), obs=answers)

    return lz.Program(function)


def test_a_joint_distribution_that_cannot_leave_out_gaps():
    frame = pd.DataFrame(RNG.dirichlet([2, 3, 4], 50))
    model = numbers(dist.Dirichlet)
    frame.iloc[0] = np.nan
    assert lz.fit(model, frame).score_samples()[0] == 0
    frame.iloc[1, 0] = np.nan
    with pytest.raises(ValueError, match="'y' draws several answers together"):
        lz.fit(model, frame)


def test_answers_outside_the_support():
    frame = pd.DataFrame({"time": [*RNG.exponential(size=50), -0.5]})
    with pytest.raises(ValueError, match=r"'y'.*cannot give the answer -0.5 to 'time'"):
        lz.fit(numbers(lambda rate: dist.Exponential(rate).to_event(1)), frame)


def test_levels_that_are_taken_for_numbers():
    frame = pd.DataFrame({"visits": RNG.choice([0, 1, 2, 7], 50)})
    with pytest.warns(lz.LatentZooWarning, match=r"'y'.*'visits'.*counts="):
        lz.fit(numbers(lambda rate: dist.Poisson(rate).to_event(1)), frame)
