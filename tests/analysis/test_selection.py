import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import latentzoo as lz
from latentzoo.analysis.selection import comparison, containment
from tests import small


def test_a_grid_holds_each_distinct_model_once():
    with pytest.warns(lz.LatentZooWarning, match="Rasch slopes allow one trait"):
        models = lz.grid(
            lz.MLTA, n_classes=[1, 2], n_traits=range(3), slopes=["free", "shared", "rasch"]
        )
    assert [(m.n_classes, m.n_traits, m.slopes[0]) for m in models] == [
        *[(1, 0, "f"), (1, 1, "f"), (1, 1, "r"), (1, 2, "f")],
        *[(2, 0, "f"), (2, 1, "f"), (2, 1, "s"), (2, 1, "r"), (2, 2, "f"), (2, 2, "s")],
    ]
    with pytest.raises(ValueError, match="n_classes must be"):
        lz.grid(lz.LCA, n_classes=range(3))


def test_a_mapping_of_priors_is_one_value_of_a_grid():
    priors = [{"probs": dist.Beta(size, size)} for size in (2, 3)]
    assert lz.grid(lz.LCA, n_classes=2, priors=priors[0]) == [lz.LCA(2, priors=priors[0])]
    assert lz.grid(lz.LCA, n_classes=2, priors=priors) == [lz.LCA(2, priors=p) for p in priors]


@pytest.mark.parametrize("criterion", ["bic", "bic_star"])
def test_the_true_number_of_classes_is_chosen(survey, lca_fit, criterion):
    found = lz.select(lz.grid(lz.LCA, n_classes=range(1, 4)), survey, criterion)
    assert found.best is found.fits[1]
    assert found.best.log_likelihood == lca_fit.log_likelihood
    assert found.table[criterion].tolist() == [getattr(fit, criterion) for fit in found.fits]
    assert f"Best by {criterion}: LCA(n_classes=2)" in repr(found)


def test_a_model_that_fails_stays_in_the_table_with_its_reason(survey):
    with pytest.warns(lz.LatentZooWarning, match="was not fitted"):
        found = lz.select([lz.LTA(1, "rasch"), lz.LCA(2)], survey)
    assert found.fits[0] is None
    assert "need levels with an order" in found.table["note"][0]
    assert "Not fitted: " in found._repr_html_()
    with pytest.raises(ValueError, match="need levels with an order"):
        lz.select([lz.LTA(1, "rasch")], survey)


def test_an_unknown_criterion_is_refused(survey):
    with pytest.raises(ValueError, match=r"'bic', .*'held_out', 'loo'"):
        lz.select([lz.LCA(2)], survey, "dic")


def test_the_edge_of_the_grid_and_each_warning_are_spelt_out(survey):
    with pytest.warns(lz.LatentZooWarning, match="edge of the grid: n_classes=2 is the largest"):
        found = lz.select([lz.LCA(1), lz.LCA(2, variances="shared")], survey)
    assert "[1] variances='shared' has no effect" in repr(found)
    assert "edge of the grid" in repr(found)
    assert "is the smallest" in repr(lz.select([lz.LCA(2), lz.LCA(3)], survey, starts=4))
    assert "edge" not in repr(lz.select([lz.LCA(k) for k in (1, 2, 3)], survey, starts=4))


WAVES = {"case": "who", "time": "wave"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inner", "outer", "roles"),
    [
        (lz.LCA(2), lz.LCA(5), {"items": [*"abcde", "y"], "covariates": "wave", "group": "half"}),
        pytest.param(lz.MLTA(2, 1, "shared"), lz.MLTA(3, 2), {}, marks=pytest.mark.exhaustive),
        pytest.param(lz.MCLT(2, 1), lz.MCLT(3, 2), {}, marks=pytest.mark.exhaustive),
        pytest.param(
            lz.MFAMD(1, 1),
            lz.MFAMD(2, 2),
            {"items": ["a", "b", "cd", "y"]},
            marks=pytest.mark.exhaustive,
        ),
        (lz.HierarchicalMixture(2, 2), lz.HierarchicalMixture(3, 3), {"case": "who"}),
        (lz.GrowthMixture(2, 0, "none"), lz.GrowthMixture(4, 2, "free"), WAVES | {"items": ["y"]}),
        (lz.LatentTransition(2), lz.LatentTransition(3, "free"), WAVES),
    ],
    ids=lambda value: "" if isinstance(value, dict) else type(value).__name__,
)
def test_a_smaller_models_estimate_is_a_point_of_a_larger_one(inner, outer, roles):
    data = lz.Responses(small.with_more_columns(small.FRAME), **{"items": list("abcde")} | roles)
    fit, program = lz.fit(inner, data, starts=2), outer._sized(data)
    assert containment._may_contain(lz.fit(outer, data, starts=1, max_iter=1), fit)
    start = containment._enlarged(fit.params, program)
    assert lz.fit(outer, data, init=start, max_iter=1).log_likelihood > fit.log_likelihood - 0.2


def test_a_search_restarts_a_model_that_ends_below_one_within_it(survey, monkeypatch):
    def with_a_poor_last_fit(requests, *others):
        *rest, last = requests
        return fit_all([*rest, last._replace(options={"starts": 1, "max_iter": 1})], *others)

    fit_all = comparison.fit_all
    monkeypatch.setattr(comparison, "fit_all", with_a_poor_last_fit)
    inner, outer = lz.select([lz.LCA(2), lz.LCA(3)], survey).fits
    assert lz.fit(lz.LCA(3), survey, starts=1, max_iter=1).log_likelihood < inner.log_likelihood - 1
    assert outer.log_likelihood > inner.log_likelihood - 0.01


@pytest.mark.slow
def test_each_model_is_cross_validated_on_the_table_in_its_own_shape():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(60, 3)) + rng.normal(size=(60, 1))).add_prefix("y")
    data = lz.Responses(wide.assign(who=range(60)), case="who")

    def held_out(models):
        return lz.select(models, data, "held_out", folds=2, starts=1).table["held_out"].tolist()

    models = [lz.GrowthMixture(1, 0), lz.HierarchicalMixture(1, 1)]  # only the first reshapes it
    assert held_out(models) == pytest.approx([held_out([model])[0] for model in models])
