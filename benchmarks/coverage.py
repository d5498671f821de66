"""How often intervals cover the truth, and how often tests condemn a true model.

python -m benchmarks.coverage [simple] [skips] [weights] [clusters] [forms] [groups] [known] [waves]
    [REPLICATIONS]

Whatever needs many refits or a sampler is run on every fourth sample. The last four designs are for
the three-step analyses alone: in them the errors of classification depend on the covariate.
`lz.simulation_study` judges a fit's own intervals under the simple design. It draws neither gaps
nor a survey's design, and knows no other analysis, so everything else goes through `sample`.
"""

import sys
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri, stdtrit

import latentzoo as lz

DESIGNS = ("simple", "skips", "weights", "clusters")
N_ROWS, N_CLUSTERS, N_STRATA = 1200, 60, 6
SHARE, PROBS, SLOPE = 0.35, np.array([0.2, 0.8]), 1.5
ODDS_RATIO = 3.0  # of the smaller class, for a binary covariate
UNEQUAL_ERRORS = {"forms": 1.0, "groups": ODDS_RATIO, "known": 1.0, "waves": ODDS_RATIO}
INTERCEPTS = np.linspace(-1, 1, 6)
QUIET = {"progress": False}
SEARCH = {"starts": 2, **QUIET}

CLASSES, TRAIT = lz.LCA(2), lz.LTA(1)
TRUTHS = {
    CLASSES: {"weights": [1 - SHARE, SHARE], "probs": np.tile(np.c_[1 - PROBS, PROBS], 6)},
    TRAIT: {"weights": [1.0], "intercepts": [INTERCEPTS], "slopes": np.full((1, 6, 1), SLOPE)},
}
# The parameters whose intervals are judged, with their true values.
JUDGED = {
    CLASSES: pd.Series(
        {"weights[1]": SHARE} | {f"probs[{g}, q{k}=1]": PROBS[g] for g in (0, 1) for k in range(6)}
    ),
    TRAIT: pd.Series({f"slopes[0, q{k}, 0]": SLOPE for k in range(6)}),
}
# Each has a model, a method, whether it is run on only a quarter of the samples, and options.
FITS = {
    "standard_errors, LCA": (CLASSES, "ml", False, {}),
    "standard_errors, LTA": (TRAIT, "ml", False, {}),
    "nuts, LCA": (CLASSES, "nuts", True, {"chains": 1, "warmup": 150}),
    "svi with draws, LTA": (TRAIT, "svi", True, {"draws": 500}),
}


def sample(seed: int, design: str, trait: bool = False) -> tuple[pd.DataFrame, pd.DataFrame, dict]:
    """Six items from two classes or one trait; other variables; and the roles of `Responses`."""
    rng, size = np.random.default_rng(seed), N_ROWS * (20 if design == "weights" else 1)
    cluster = np.arange(size) % N_CLUSTERS

    def normal(correlation: float, *shape: int) -> np.ndarray:
        """Standard normal, and in a design of clusters correlated within them."""
        shared = correlation * (design == "clusters")
        common = rng.standard_normal((N_CLUSTERS, *shape))[cluster]
        return shared**0.5 * common + (1 - shared) ** 0.5 * rng.standard_normal((size, *shape))

    latent = normal(0.3)
    member = (latent < ndtri(SHARE)).astype(int)
    probs = expit(INTERCEPTS + SLOPE * latent[:, None]) if trait else PROBS[member, None]
    items = pd.DataFrame(1.0 * (ndtr(normal(0.1, 6)) < probs)).add_prefix("q")
    x = 1.0 * (ndtr(normal(0.2)) < expit(np.log(ODDS_RATIO) * member - 0.5))
    others = pd.DataFrame({"x": x, "y": member + 0.5 * x + normal(0.1), "noise": normal(0.1)})
    roles = {}
    if design == "skips":
        items.loc[items["q0"] == 0, ["q1", "q2"]] = np.nan
        items.loc[(items["q3"] == 1) & (rng.random(size) < 0.6), "q5"] = np.nan
        others["y"] = others["y"].mask((member == 1) & (rng.random(size) < 0.5))
    if design == "weights":  # those who say yes to the first item are sampled half as often
        weights = rng.lognormal(0, 0.7, size) * (1 + items["q0"])
        picks = rng.choice(size, N_ROWS, p=1 / weights / (1 / weights).sum())
        items, others = (
            t.iloc[picks].reset_index(drop=True) for t in (items.assign(w=weights), others)
        )
        roles = {"weights": "w"}
    if design == "clusters":
        items = items.assign(psu=cluster, stratum=cluster % N_STRATA)
        roles = {"cluster": "psu", "strata": "stratum"}
    return items, others, roles


def unequal_errors(seed: int, design: str, size: int = N_ROWS) -> tuple[lz.Fit, pd.DataFrame]:
    """Return a fit of two classes, a covariate `x` with the design's odds ratio, and an outcome `y`
    that is higher by 1 in the smaller class. Those with an `x` of 1 answer a short form, do so as a
    group, have known classes, or seldom change their state at the second wave."""
    rng = np.random.default_rng(seed)
    member = rng.random(size) < SHARE
    x = rng.random(size) < expit(np.log(UNEQUAL_ERRORS[design]) * member - 0.5)
    others = pd.DataFrame({"x": 1.0 * x, "y": member + rng.standard_normal(size)})

    def answers(states: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(1.0 * (rng.random((size, 6)) < PROBS[1 * states, None])).add_prefix("q")

    items, model, roles = answers(member), lz.LCA(2), {}
    if design in ("forms", "groups"):
        items.loc[x, ["q3", "q4", "q5"]] = np.nan
        items = items.mask(rng.random(items.shape) < 0.05)
    if design == "groups":
        items, roles = items.assign(x=1 * x), {"group": "x"}
    if design == "known":
        items, roles = items.assign(k=pd.Series(1 * member).where(x)), {"known_class": "k"}
    if design == "waves":
        later = member ^ (rng.random(size) < np.where(x, 0.02, 0.4))
        items = pd.concat([items, answers(later)], keys=[0, 1], names=["wave", "id"]).reset_index()
        model, roles = lz.LatentTransition(2), {"case": "id", "time": "wave"}
    return lz.fit(model, lz.Responses(items, **roles), **SEARCH), others


def covers(lower, upper, truth) -> float:
    return float(np.mean((np.asarray(lower) < truth) & (truth < np.asarray(upper))))


def of_studies(replications: int) -> pd.DataFrame:
    """Return the share of each simple sample's intervals that cover, for each of the `FITS`."""
    items, shares = sample(0, "simple")[0], {}
    for name, (model, method, is_slow, options) in FITS.items():
        truth = lz.with_params(model, TRUTHS[model], items)
        count = replications // 4 if is_slow else replications
        found = lz.simulation_study(truth, N_ROWS, count, method, **SEARCH, **options).estimates
        found = found[found.index.isin(JUDGED[model].index, "parameter")]
        covered = found["truth"].between(found["lower"], found["upper"])
        shares[name] = covered.groupby("replication").mean()
    return pd.DataFrame(shares)


def wald(fit: lz.Fit, errors, design: str) -> float:
    """Return the share of Wald's intervals that cover, with the design's degrees of freedom."""
    reach = stdtrit(N_CLUSTERS - N_STRATA if design == "clusters" else np.inf, 0.975)
    table = fit.summary().assign(error=np.concatenate([v.data.ravel() for v in errors.values()]))
    estimate, error = table.loc[JUDGED[fit.model].index, ["estimate", "error"]].T.to_numpy()
    return covers(estimate - reach * error, estimate + reach * error, JUDGED[fit.model])


def of_fits(seed: int, design: str, thorough: bool) -> Iterator[tuple[str, float]]:
    for name, (model, method, is_slow, options) in FITS.items():
        if is_slow and not thorough:
            continue
        items, _, roles = sample(seed, design, model == TRAIT)
        fit = lz.fit(model, lz.Responses(items, **roles), method, **SEARCH, **options)
        if method == "ml":
            yield name, wald(fit, lz.standard_errors(fit), design)
        else:
            table = fit.summary().loc[JUDGED[model].index]
            yield name, covers(table["2.5%"], table["97.5%"], JUDGED[model])


def intervals(seed: int, design: str, thorough: bool) -> Iterator[tuple[str, float]]:
    items, others, roles = sample(seed, design)
    fit = lz.fit(CLASSES, lz.Responses(items, **roles), **SEARCH)
    table = lz.bootstrap(fit, **QUIET).table.loc[JUDGED[CLASSES].index]
    yield "bootstrap", covers(table["lower"], table["upper"], JUDGED[CLASSES])
    joint = lz.Responses(items.assign(x=others["x"]), covariates="x", **roles)
    odds = {"odds_ratios": lz.odds_ratios(lz.fit(CLASSES, joint, **SEARCH))}
    for method in ("ml", "bch"):
        odds[f"three_step_covariates, {method}"] = lz.three_step_covariates(
            fit, others["x"], method
        )
        given = {"covariates": others["x"], "pairwise": True}
        table = lz.three_step_outcomes(fit, others["y"], method, **given)
        yield f"three_step_outcomes, {method}", covers(table["lower"], table["upper"], -1)
    for name, table in odds.items():
        yield name, covers(table["lower"], table["upper"], ODDS_RATIO)
    if thorough:
        groups = 100 if design == "weights" else None
        errors = lz.standard_errors(fit, "jackknife", groups=groups, **QUIET)
        yield "jackknife", wald(fit, errors, design)


def three_steps(seed: int, design: str, thorough: bool) -> Iterator[tuple[str, float]]:
    (fit, others), ratio = unequal_errors(seed, design), UNEQUAL_ERRORS[design]
    for method in ("ml", "bch"):
        table = lz.three_step_covariates(fit, others["x"], method)
        yield f"three_step_covariates, {method}", covers(table["lower"], table["upper"], ratio)
        table = lz.three_step_outcomes(fit, others["y"], method, pairwise=True)
        yield f"three_step_outcomes, {method}", covers(table["lower"], table["upper"], -1)


def alarms(seed: int, design: str, thorough: bool) -> Iterator[tuple[str, float]]:
    """At the level of 5%; for a criterion, choosing three classes over the true two."""
    items, others, roles = sample(seed, design)
    data = lz.Responses(items, **roles)
    fit, larger = (lz.fit(lz.LCA(size), data, starts=4, **QUIET) for size in (2, 3))
    yield "chi_square", lz.chi_square(fit).p_value < 0.05
    yield "bivariate_residuals", (lz.bivariate_residuals(fit).stack().dropna() > 3.84).mean()
    yield "item_counts", (lz.item_counts(fit)["residual"].abs() > 1.96).mean()
    yield "pattern_table", (lz.pattern_table(fit)["residual"].abs() > 1.96).mean()
    yield "vlmr_test", lz.vlmr_test(fit, larger).p_value < 0.05
    yield (
        "three_step_outcomes",
        lz.three_step_outcomes(fit, others["noise"])["p_value"].iloc[0] < 0.05,
    )
    for name in ("bic", "adjusted_bic", "aic"):
        yield name, getattr(larger, name) < getattr(fit, name)
    if thorough:
        p_values = lz.predictive_check(fit, n=80, **QUIET)["p_value"].dropna()
        yield "predictive_check", 1 - p_values.between(0.025, 0.975).mean()
        if not roles:
            test = lz.likelihood_ratio_test(fit, larger, 19, seed=seed, **QUIET)
            yield "likelihood_ratio_test", test.p_value <= 0.05


def run(design: str, replications: int) -> None:
    def over_samples(measure: Callable[..., Iterator[tuple[str, float]]]) -> pd.DataFrame:
        return pd.DataFrame(dict(measure(k, design, k % 4 == 0)) for k in range(replications))

    def show(title: str, figures: pd.DataFrame) -> None:
        table = (100 * figures.astype(float).agg(["mean", "sem"]).T).round(1)
        print(f"{title} in %, {design}, {replications} samples", table, sep="\n", flush=True)

    if design in UNEQUAL_ERRORS:
        show("Coverage", over_samples(three_steps))
    else:
        show("Coverage", of_studies(replications) if design == "simple" else over_samples(of_fits))
        show("Coverage of other analyses", over_samples(intervals))
        show("False alarms", over_samples(alarms))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    counts = [int(word) for word in sys.argv[1:] if word.isdigit()]
    for chosen in [word for word in sys.argv[1:] if not word.isdigit()] or [
        *DESIGNS,
        *UNEQUAL_ERRORS,
    ]:
        run(chosen, *counts or [200])
