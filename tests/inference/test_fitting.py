"""What `fit` promises for every model and method."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import latentzoo as lz
from tests import oracles

slow = pytest.mark.slow
SHORT = dict.fromkeys(["hmc", "nuts"], {"chains": 2, "warmup": 50, "draws": 50})  # noqa: RUF024


@pytest.fixture(scope="module")
def awkward():
    """No complete row, a row with no answers, two constant items and one that nobody answered."""
    x = oracles.simulate_lta(0, 200, 7, 1)
    x[np.arange(200), np.arange(200) % 7] = np.nan
    frame = pd.DataFrame(x).add_prefix("q").assign(always="yes", never=0.0, unasked=None)
    frame.iloc[0] = None
    return frame


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (lz.LCA(2), "ml"),
        pytest.param(lz.MLTA(2, 1), "ml", marks=slow),
        pytest.param(lz.MLTA(2, 1, "shared"), "vem", marks=slow),
        pytest.param(lz.LCA(2), "svi", marks=slow),
        pytest.param(lz.LCA(2), "nuts", marks=slow),
        pytest.param(lz.MLTA(2, 1, "rasch"), "svi", marks=slow),
        pytest.param(
            lz.MLTA(2, 2, "shared"), "nuts", marks=[pytest.mark.exhaustive, pytest.mark.optimized]
        ),
        pytest.param(lz.MLTA(2, 0), "hmc", marks=slow),
    ],
    ids=repr,
)
def test_awkward_data_just_work_and_a_seed_repeats(awkward, model, method, tmp_path):
    fit = lz.fit(model, awkward, method, seed=3, **SHORT.get(method, {}))
    assert "Left out, because nobody answered: 'unasked'." in fit.warnings
    assert all(np.isfinite(values).all() for values in fit.params.values())
    assert fit.score_samples().iloc[0] == pytest.approx(0, abs=1e-6)
    np.testing.assert_allclose(fit.predict_proba().iloc[0], fit.params["weights"], atol=1e-6)
    assert fit.impute().iloc[0][["always", "never"]].tolist() == ["yes", 0]
    assert fit.simulate(20)["always"].eq("yes").all()
    if isinstance(model, lz.MLTA):
        x = oracles.binary(awkward.drop(columns="unasked").replace({"yes": 1}))
        assert fit.log_likelihood == pytest.approx(oracles.mlta_rows(fit.params, x).sum(), abs=0.05)

    lz.fit(model, awkward[::-1], method, seed=3, **SHORT.get(method, {})).save(tmp_path / "fit.nc")
    xr.testing.assert_identical(lz.load(tmp_path / "fit.nc").params, fit.params)


@pytest.mark.parametrize(("model", "method"), [(lz.LCA(5), "ml"), (lz.MLTA(5, 1), "vem")], ids=repr)
def test_more_classes_than_the_data_need_leave_everything_finite(model, method):
    x = np.repeat(np.tri(6, dtype=int), [300, 1, 1, 1, 1, 300], axis=0)
    fit = lz.fit(model, x, method)
    saturated = 600 * np.log(300 / 604) + 4 * np.log(1 / 604)
    assert saturated - 5 < fit.log_likelihood <= saturated
    assert np.isfinite([fit.bic_star, *fit.predict_proba().to_numpy().ravel()]).all()


@pytest.mark.parametrize("method", ["ml", "vem", "svi"])
@pytest.mark.slow
def test_a_fit_that_did_not_converge_says_so(votes, method):
    with pytest.warns(lz.LatentZooWarning, match="did not converge.*max_iter"):
        fit = lz.fit(lz.MLTA(2, 1), votes, method, max_iter=3)
    assert not fit.converged
    assert "NO" in repr(fit)


def test_more_parameters_than_patterns_is_pointed_out(votes_ab):
    with pytest.warns(lz.LatentZooWarning, match="not identified"):
        lz.fit(lz.LCA(3), votes_ab.filter(like="_yes").iloc[:, :3])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"method": "vem"}, ValueError, "LCA has no method 'vem'. Choose from 'ml', 'hmc', 'nuts'"),
        ({"chains": 4}, TypeError, "no option 'chains'. It takes 'starts', 'max_iter'"),
        ({"starts": 0}, ValueError, "starts must be a whole number of at least 1"),
        ({"method": "nuts", "target_accept": 1.5}, ValueError, "between 0 and 1"),
        ({"seed": -1}, ValueError, "seed"),
        ({"model": lz.LCA}, TypeError, "got the class LCA"),
    ],
)
def test_wrong_arguments_name_the_right_ones(survey, arguments, error, message):
    with pytest.raises(error, match=message):
        lz.fit(**{"model": lz.LCA(2), "data": survey} | arguments)
