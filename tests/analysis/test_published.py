"""Real data, beside what Mplus and the R package glca print for them."""

import numpy as np
import pytest

import latentzoo as lz


@pytest.fixture(scope="module")
def bully(field):
    return [lz.fit(lz.LCA(size), field("bully")) for size in (2, 3, 4)]


def test_vlmr(bully):
    assert lz.vlmr_test(*bully[:2]) == pytest.approx(
        [143.317, 0, 140.677, 0, -0.421, 12.569], abs=2e-3
    )
    assert lz.vlmr_test(*bully[1:]) == pytest.approx(
        [21.442, 0.0113, 21.047, 0.0122, 3.968, 5.337], rel=0.01
    )


def test_classification_tables(bully):
    order = np.ix_([1, 2, 0], [1, 2, 0])
    means, assignment = (table.to_numpy()[order] for table in lz.classification_tables(bully[1]))
    np.testing.assert_allclose(
        means, [[0.675, 0.041, 0.284], [0.012, 0.904, 0.084], [0.093, 0.014, 0.893]], atol=1e-3
    )
    np.testing.assert_allclose(
        assignment, [[0.764, 0.005, 0.232], [0.108, 0.81, 0.082], [0.125, 0.012, 0.863]], atol=1e-3
    )


def test_weights_with_many_empty_rows(field):
    fit = lz.fit(lz.LCA(3), lz.Responses(field("els_math"), weights="weight"))
    assert fit.responses.sample_size == pytest.approx(12146 - 2998)  # Mplus counts weights of 0
    assert fit.log_likelihood * 12146 / 9148 == pytest.approx(-47104.202, abs=0.01)
    assert fit.entropy == pytest.approx(0.784, abs=1e-3)
    np.testing.assert_allclose(
        lz.standard_errors(fit)["probs"][:, 1], [0.011, 0.018, 0.012], atol=5e-4
    )


def test_the_entropy_of_pupils_in_schools(field):
    data = lz.Responses(field("nyts18").drop(columns=["sex", "school_level"]), case="school")
    fit = lz.fit(lz.HierarchicalMixture(2, 3), data, starts=8)
    assert (fit.log_likelihood, fit.state_entropy) == pytest.approx((-1955.487, 0.84), abs=0.005)
    both = (1 - fit.entropy) * 45 * np.log(2) + (1 - fit.state_entropy) * 1734 * np.log(3)
    assert fit.icl == pytest.approx(fit.bic + 2 * both)


@pytest.mark.slow
def test_three_steps_with_gaps(field):
    frame = field("cheating")
    fit = lz.fit(lz.LCA(2), frame.drop(columns="gpa"))
    with pytest.warns(lz.LatentZooWarning, match="Left out 4 row"):
        odds = lz.three_step_covariates(fit, frame["gpa"], missing_covariates="drop")
    assert odds["coefficient"].item() == pytest.approx(-0.698, abs=1e-3)
    means = lz.three_step_outcomes(fit, frame["gpa"], "ml")["mean"]
    assert means.tolist() == pytest.approx([2.520, 1.355], abs=0.005)


@pytest.mark.parametrize(
    ("name", "n_classes", "published", "seeds"),
    [
        ("bully", 6, -5099.881, 1),
        pytest.param("bully", 6, -5099.881, 10, marks=pytest.mark.slow),
        pytest.param("pisa", 4, -1851.345, 10, marks=pytest.mark.exhaustive),
        pytest.param("pisa", 5, -1825.332, 10, marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.optimized
def test_the_default_search_reaches_rare_optima(field, name, n_classes, published, seeds):
    fits = [lz.fit(lz.LCA(n_classes), field(name), seed=seed) for seed in range(seeds)]
    assert sum(fit.log_likelihood > published - 0.01 for fit in fits) >= 0.9 * seeds
    assert all(np.all(fit.params.get("variances", 1) > 1e-3) for fit in fits)
