"""Maxima and counts beside those of R's packages, Mplus and glca."""

import pytest

import latentzoo as lz
from benchmarks.r_peers import JOBS

pytestmark = pytest.mark.slow

# From `python -m benchmarks.r_peers small`.
FROM_R = {
    "graded": (-7385.945, 32),
    "gpcm": (-7395.493, 32),
    "pcm": (-7417.786, 25),
    "nominal": (-7387.845, 48),
    "3pl": (-36157.744, 60),
    "3pl, few rows": (-11313.400, 36),
    "rating scale": (-7434.029, 11),
    "latent regression": (-8398.847, 58),
    "rasch regression": (-8410.461, 31),
    "item covariates": (-8477.435, 5),
    "dina": (-11899.971, 63),
    "lcdm": (-45742.682, 111),
    "pattern": (-7559.309, 33),
    "constraints": (-7426.366, 30),
    "groups": (-7361.158, 34),
    "one item by group": (-7339.934, 38),
    "pattern by group": (-7525.308, 38),
    "classes by group": (-5965.885, 52),
    "dependent pairs": (-5958.792, 62),
    "full covariance": (-3453.133, 44),
    "shared covariance": (-3790.449, 24),
    "known classes": (-3468.645, 44),
    "growth": (-4801.795, 14),
    "growth classes": (-3854.687, 7),
    "outcome covariates": (-2467.091, 7),
    "binary growth": (-974.527, 4),
    "classes of counts": (-2002.812, 6),
    "several outcomes": (-2964.847, 11),
    "transitions": (-6088.525, 29),
    "transition covariates": (-6036.436, 37),
    "mixture regression": (-1842.928, 7),
}


def figures(fit):
    return pytest.approx(fit.log_likelihood, abs=0.05), fit.n_parameters


@pytest.mark.parametrize("name", JOBS)
def test_the_maximum_is_that_of_r(name):
    job = JOBS[name]
    fit = lz.fit(job.model, job.responses(job.table(*job.small)))
    assert figures(fit) == FROM_R[name]
    assert not [text for text in fit.warnings if "identified" in text]


@pytest.mark.parametrize(
    ("freed", "roles", "expected"),
    [
        ([], {"group": "sex"}, (-680.782, 22)),
        ([], {"group": "degree"}, (-672.414, 26)),
        ([], {"group": "degree", "covariates": ["sex"]}, (-666.710, 28)),
        (["class_covariate_effects"], {"group": "degree", "covariates": ["sex"]}, (-662.04, 34)),
        (["probs"], {"group": "degree"}, (-650.282, 80)),
    ],
)
@pytest.mark.optimized
def test_groups_of_the_general_social_survey(field, freed, roles, expected):
    frame, model = field("gss08"), lz.LCA(3).constrain(*map(lz.ByGroup, freed))
    fit = lz.fit(model, lz.Responses(frame, items=frame.columns[:6], **roles))
    assert figures(fit) == expected
    assert not [text for text in fit.warnings if "identified" in text]


@pytest.mark.parametrize(
    ("n_classes", "variances", "expected"),
    [(1, "free", (-1968.348, 14)), (4, "shared", (-1840.854, 29)), (2, "free", (-1918.837, 29))],
)
@pytest.mark.optimized
def test_full_covariances_of_pisa(field, n_classes, variances, expected):
    fit = lz.fit(lz.LCA(n_classes, covariance="full", variances=variances), field("pisa"))
    assert fit.log_likelihood > expected[0] - 0.05
    assert fit.n_parameters == expected[1]


def test_transitions_of_lsay(field):
    frame = field("lsay_transitions")
    data = lz.Responses(frame, time={7: frame.columns[:5], 10: frame.columns[5:]})
    fit = lz.fit(lz.LatentTransition(4), data)
    assert figures(fit) == (-14542.768, 35)
    assert fit.params["weights"].values == pytest.approx([0.297, 0.290, 0.270, 0.143], abs=0.002)
    assert fit.params["transitions"][1].values == pytest.approx(
        [0.091, 0.559, 0.194, 0.156], abs=0.002
    )
    overall = lz.invariance_test(fit, items=[]).iloc[0]
    assert (overall["log_likelihood"], overall["df"]) == (pytest.approx(-14531.997, abs=0.05), 20)


def test_growth_of_lsay(field):
    frame, alike = (
        field("lsay_growth"),
        [lz.Equal("covariances", power=k, power2=k) for k in (0, 1)],
    )
    one = lz.fit(lz.GrowthMixture(1, noise="time"), frame)
    assert figures(one) == (-63865.663, 11)
    assert one.params["means"][0].values == pytest.approx([51.121, 2.799], abs=0.002)
    two = lz.fit(lz.GrowthMixture(2, 1, "free", "free").constrain(*alike), frame, starts=4)
    assert figures(two) == (-63370.056, 21)
    assert two.params["covariances"][1].values.diagonal() == pytest.approx(
        [38.799, 1.720], rel=0.003
    )
    assert two.entropy == pytest.approx(0.528, abs=0.002)
