"""What must not change when features meet, on designs that are generated from a seed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import latentzoo as lz
from tests.marks import first_in_ci
from tests.programs import array

pytestmark = pytest.mark.slow

BINARY = list("abcde")
FEATURES = ("gaps", "weights", "group", "known_class", "covariates", "constraint")


def profiles(n_classes):
    def program(answers):
        weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(n_classes)))
        probs = array("probs", dist.Beta(1, 1), n_classes, 5)
        means = array("means", dist.Normal(0, 100), n_classes)
        scale = numpyro.sample("scale", dist.HalfNormal(100))
        with numpyro.plate("row", len(answers)):
            member = numpyro.sample("class", dist.Categorical(weights))
            numpyro.sample("ticks", dist.Bernoulli(probs[member]).to_event(1), obs=answers[:, :5])
            numpyro.sample("y", dist.Normal(means[member], scale), obs=answers[:, 5])

    return lz.Program(program, {"weights": "class", "probs": ["class", "ticks"], "means": "class"})


class Family(NamedTuple):
    model: object  # from the number of classes
    items: list
    constraint: object
    roles: tuple = ()
    refused: tuple = ()


TIED = lz.Equal("probs", item=["a", "b"])
FAMILIES = {
    "LCA": Family(lambda n: lz.LCA(n, variances="shared"), [*BINARY, "y"], TIED),
    "MLTA": Family(
        lambda n: lz.MLTA(n, 1, "rasch"), BINARY, lz.Equal("intercepts", item=["a", "b"])
    ),
    "MFAMD": Family(lambda n: lz.MFAMD(n, 0), [*BINARY, "y"], lz.Equal("means", latent=["a", "b"])),
    "HierarchicalMixture": Family(lambda n: lz.HierarchicalMixture(n, 2), BINARY, None, ("case",)),
    "GrowthMixture": Family(lz.GrowthMixture, ["y"], lz.Equal("means", power=1), ("case", "time")),
    "LatentTransition": Family(
        lambda n: lz.LatentTransition(n, variances="shared"),
        [*BINARY, "y"],
        TIED,
        ("case", "time"),
        ("known_class",),
    ),
    "Program": Family(profiles, [*BINARY, "y"], None, (), ("covariates",)),
}


def table_of(rng, n_rows_each, features):
    """Two classes that differ by group. `x` has no effect on them, but it drives the gaps and
    decides whose class is known."""
    n = 3000 if n_rows_each == 1 else 900
    x, group = rng.random((2, n)) < 0.5
    member = rng.random(n) < (np.where(group, 0.5, 0.2) if "group" in features else 0.35)
    cases = pd.DataFrame({"case": range(n), "x": 1.0 * x, "group": 1 * group, "member": member})
    cases["weights"] = rng.integers(1, 4, n) / 1.7
    cases["known_class"] = pd.Series(1 * member).where(x & (rng.random(n) < 0.5))
    cases["level"], cases["trait"] = rng.normal(size=(2, n))
    table = cases.loc[cases.index.repeat(n_rows_each)].reset_index(drop=True)
    table["time"], size = table.index % n_rows_each, len(table)
    state = table["member"] ^ (rng.random(size) < 0.15 * np.sign(table["time"]))
    logits = np.where(state, 1.6, -1.6) + 0.5 * table["trait"] * (n_rows_each == 1)
    table[BINARY] = 1.0 * (rng.logistic(size=(size, 5)) < logits.to_numpy()[:, None])
    slope = table["time"] * (0.3 + 0.2 * table["trait"])
    table["y"] = 3 * table["member"] + 0.5 * table["level"] + slope + rng.normal(size=size)
    if "gaps" in features:
        lost = rng.random((size, 4)) < 0.05 + 0.5 * table[["x"]].to_numpy()
        table[[*"cde", "y"]] = table[[*"cde", "y"]].mask(lost)
    return table


@pytest.mark.parametrize("seed", first_in_ci([1, 2, 9, 10, 13, 0, 3, 4, 5, 6, 7, 8, 11, 12], 5))
def test_results_keep_to_what_they_must(seed):
    # A family's two designs have opposite features, so each feature is both on and off.
    name, rng = list(FAMILIES)[seed // 2], np.random.default_rng([seed, 1])
    family, chosen = FAMILIES[name], np.random.default_rng(seed // 2).random(len(FEATURES)) < 0.5
    features = {f for f, on in zip(FEATURES, chosen, strict=True) if on != seed % 2}
    features -= {*family.refused}
    roles = {role: role for role in {*family.roles, *features} - {"gaps", "constraint"}}
    roles |= {"covariates": "x"} if "covariates" in features else {}
    constraints = [family.constraint] if "constraint" in features and family.constraint else []
    small, large = (family.model(n).constrain(*constraints) for n in (2, 3))
    table = table_of(rng, 4 if family.roles else 1, features)
    print(name, features)

    data = lz.Responses(table, items=family.items, **roles)
    fit, larger = lz.select([small, large], data, starts=4).fits
    assert larger.log_likelihood > fit.log_likelihood - 0.01

    unit = 10.0 ** rng.choice([-4, 4])
    moved = table.sample(frac=1, random_state=seed)
    moved = moved.assign(
        y=unit * (moved["y"] + 50), x=moved["x"] / unit + 3, time=moved["time"] + 70
    )
    other = lz.fit(small, lz.Responses(moved, items=family.items, **roles), starts=4)
    weights = np.repeat(fit._units.weights, len(table) // len(fit._units.weights))
    counted = weights[table["y"].notna()].sum() * ("y" in family.items)
    assert other.log_likelihood + counted * np.log(unit) == pytest.approx(
        fit.log_likelihood, abs=0.1
    )
    shares = fit.predict_proba()
    np.testing.assert_allclose(other.predict_proba().loc[shares.index], shares, atol=0.01)
    finite = [np.isfinite(own.summary()["standard_error"].to_numpy()) for own in (fit, other)]
    np.testing.assert_array_equal(*finite)

    if "known_class" not in features:
        turned = other.relabel({"state" if name == "LatentTransition" else "class": [1, 0]})
        np.testing.assert_allclose(turned.class_sizes, other.class_sizes[::-1], atol=1e-6)
        np.testing.assert_allclose(turned.relabel(like=other).class_sizes, other.class_sizes)

    if "covariates" in features:
        tables = [lz.odds_ratios(fit)]
    else:
        tables = [lz.three_step_covariates(fit, table["x"], method) for method in ("ml", "bch")]
    for odds in tables:
        assert abs(odds["coefficient"].item()) < 3.5 * odds["std_error"].item() < 1
