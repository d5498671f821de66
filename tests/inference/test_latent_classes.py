"""LCA's Gibbs sampler, and the read-outs of a posterior that do not depend on labels."""

from contextlib import nullcontext
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln, softmax, xlogy

import latentzoo as lz

TINY = pd.DataFrame(
    [[1, 1, "x"], [1, 1, "x"], [1, None, "y"], [0, 0, "z"], [0, 0, "z"], [0, 1, None], [0, 0, "y"]],
    columns=[*"abc"],
)
ALLOCATIONS = np.array([*product(range(3), repeat=len(TINY))])
MEMBERS = np.eye(3)[ALLOCATIONS].mT  # (allocation, class, row)


def exact(concentration):
    """The posterior of the rows' classes, with the parameters integrated out."""
    logs = gammaln(concentration + MEMBERS.sum(-1)).sum(1)
    for _, column in TINY.items():
        counts = 1 + MEMBERS @ pd.get_dummies(column).to_numpy(float)
        logs += (gammaln(counts).sum(-1) - gammaln(counts.sum(-1))).sum(1)
    return softmax(logs)


@pytest.fixture(scope="module", params=[0.3, 2.0])
def tiny(request):
    model = lz.LCA(3, priors=lz.LCAPriors(weight_concentration=request.param))
    warned = pytest.warns(lz.LatentZooWarning, match="not identified")
    with warned if request.param > 1 else nullcontext():  # a sparse mixture has spare classes
        return lz.fit(model, TINY, "gibbs", thin=3), exact(request.param)


def test_only_a_mixture_that_is_not_sparse_is_told_to_have_fewer_classes(tiny):
    fit, _ = tiny
    is_told = any("not identified" in text for text in fit.warnings)
    assert is_told == (fit.model.priors.weight_concentration > 1)


def test_occupied_classes_match_enumeration(tiny):
    fit, posterior = tiny
    truth = np.bincount(MEMBERS.any(-1).sum(1), posterior)[1:]
    error = np.sqrt(truth * (1 - truth) / 1000)
    assert (abs(lz.occupied_classes(fit) - truth) < 4 * error).all()


def test_co_clustering_matches_enumeration(tiny):
    fit, posterior = tiny
    truth = np.einsum("a,akm,akn->mn", posterior, MEMBERS, MEMBERS)
    # Each of 400 draws gives a probability, whose deviation is below that of a coin.
    np.testing.assert_allclose(lz.co_clustering(fit), truth, atol=4 * 0.5 / 400**0.5)
    assert lz.co_clustering(fit, TINY.tail(2)).columns.tolist() == [5, 6]
    assert lz.plot_co_clustering(fit).images[0].get_array().shape == (7, 7)


def test_the_partition_has_about_the_least_expected_variation_of_information(tiny):
    fit, posterior = tiny

    def loss(members):
        sizes, tables = members.sum(-1), members @ MEMBERS.mT
        return xlogy(sizes, sizes).sum() - 2 * xlogy(tables, tables).sum((1, 2))

    found = loss(np.eye(3)[lz.partition(fit)].T)
    best = min((loss(members) for members in MEMBERS[: len(MEMBERS) // 3]), key=posterior.dot)
    error = np.sqrt(posterior @ (found - best) ** 2 / 200)
    assert posterior @ (found - best) <= 4 * error


@pytest.fixture(scope="module")
def three():
    rng = np.random.default_rng(0)
    probs = np.array([[0.9] * 4 + [0.1] * 4, [0.1] * 4 + [0.9] * 4, [0.9, 0.1] * 4])
    classes = rng.choice(3, 300, p=[0.5, 0.3, 0.2])
    return pd.DataFrame(1 * (rng.random((300, 8)) < probs[classes])), classes


SPARSE = lz.LCA(8, priors=lz.LCAPriors(weight_concentration=0.01))


def test_a_sparse_mixture_finds_three_classes_and_converges(three):
    frame, classes = three
    fit = lz.fit(SPARSE, frame, "gibbs")
    assert fit.converged
    assert not fit.warnings
    assert fit.summary("weights")["r_hat"].isna().tolist() == [False] * 3 + [True] * 5
    assert lz.occupied_classes(fit).idxmax() == 3
    groups = lz.partition(fit)
    assert groups.value_counts().index.tolist() == [0, 1, 2]
    assert lz.adjusted_rand_index(groups, classes) > 0.85
    moved = fit.relabel(order=[*range(8)][::-1])
    np.testing.assert_allclose(lz.co_clustering(moved), lz.co_clustering(fit), atol=1e-9)
    with pytest.raises(ValueError, match=r"GB.*frame.sample"):
        lz.co_clustering(fit, frame.sample(10_001, replace=True))


@pytest.mark.filterwarnings("ignore:.*not identified")
def test_a_row_of_frequency_two_counts_as_two_respondents():
    counted = TINY.drop([1, 4]).assign(n=[2, 1, 2, 1, 1])
    fit = lz.fit(lz.LCA(3), lz.Responses(counted, weights="n"), "gibbs", thin=3)
    truth = np.bincount(MEMBERS.any(-1).sum(1), exact(2.0))[1:]
    assert (abs(lz.occupied_classes(fit) - truth) < 4 * np.sqrt(truth * (1 - truth) / 1000)).all()
    assert len(lz.partition(fit)) == len(counted)


@pytest.mark.slow
@pytest.mark.parametrize("variances", ["free", "shared"])
def test_it_agrees_with_hmc_on_profiles_with_gaps_and_known_classes(three, variances):
    (frame, classes), rng = three, np.random.default_rng(1)
    frame = frame.iloc[:, :5].assign(y=50 + 10 * (classes + rng.normal(size=300)), same=1)
    frame = frame.mask(rng.random(frame.shape) < 0.1)
    known = pd.Series(classes).where(rng.random(300) < 0.1)
    data, model = (
        lz.Responses(frame.assign(k=known), known_class="k"),
        lz.LCA(3, variances=variances),
    )
    tables = [lz.fit(model, data, method).summary().dropna() for method in ("gibbs", "hmc")]
    errors = np.sqrt(sum(table["sd"] ** 2 / table["ess_bulk"] for table in tables))
    assert (abs(tables[0]["mean"] - tables[1]["mean"]) < 4.5 * errors).all()


@pytest.mark.parametrize(
    ("model", "roles", "message"),
    [
        (lz.LCA(2), {"covariates": [7]}, "'class_covariate_effects' has none"),
        (lz.LCA(2), {"counts": [7]}, "'rates' has none"),
        (lz.LCA(2), {"group": 7}, "no constraints or groups"),
        (lz.LCA(2, dependent_pairs=[(0, 1)]), {}, "'associations' has none"),
    ],
)
def test_what_is_not_conjugate_is_refused(three, model, roles, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(model, lz.Responses(three[0], **roles), "gibbs")


@pytest.mark.parametrize("read_out", [lz.occupied_classes, lz.co_clustering, lz.partition])
def test_a_point_estimate_is_refused(lca_fit, read_out):
    with pytest.raises(ValueError, match="needs a posterior"):
        read_out(lca_fit)
