import re
from dataclasses import FrozenInstanceError
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import latentzoo as lz
from latentzoo.inference.problems.counting import stated_counts
from latentzoo.inference.registry import FAMILIES


@pytest.mark.parametrize(
    ("model", "log_likelihood", "bic", "count"),
    [
        (lz.LCA(10), -131155.90, 263998.39, 169),
        (lz.LTA(3), -136075.66, 272760.05, 61),
        (lz.MLTA(10, 1), -130135.91, 263554.99, 329),
        (lz.MLTA(4, 2), -131839.77, 265585.58, 191),
    ],
    ids=repr,
)
def test_parameter_counts_link_the_papers_tables_1_and_2(model, log_likelihood, bic, count):
    assert stated_counts(model._checked(lz.Responses(np.eye(16))))[0] == count
    assert count * np.log(21574) - 2 * log_likelihood == pytest.approx(bic, abs=0.2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lz.LCA(0), "n_classes must be a whole number of at least 1, not 0"),
        (lambda: lz.LCA(2.5), "n_classes"),
        (lambda: lz.MLTA(2, -1), "n_traits"),
        (lambda: lz.MLTA(2, 1, "fixed"), "'free', 'shared', 'rasch'"),
        (lambda: lz.MLTA(2, 2, "rasch"), "Rasch slopes allow one trait"),
        (lambda: lz.LTA(11), "at most 10"),
        (lambda: lz.MLTAPriors(slope_scale=0), "slope_scale must be a positive number"),
    ],
)
def test_impossible_settings_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_models_are_frozen_values_that_print_their_priors():
    model = lz.MLTA(2, 1, priors=lz.MLTAPriors(slope_scale=0.5))
    assert model == eval(repr(model), vars(lz))
    assert "slopes ~ Normal(0, 0.5)" in str(model)
    with pytest.raises(FrozenInstanceError):
        model.n_classes = 3
    with pytest.raises(TypeError, match="LCAPriors"):
        lz.LCA(2, priors=lz.MLTAPriors())


TABLE = pd.DataFrame({"a": [0, 1, 1, 0], "b": [1, 1, 0, 1], "c": [0, 0, 1, 0]})


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (lz.MLTA(2, 1, "rasch"), TABLE.assign(c=list("xyzx")), "need levels with an order"),
        (lz.LCA(4), TABLE, "more than the 3 distinct rows"),
        (lz.LTA(3), TABLE, "at most 2"),
        (lz.LLS(2), TABLE.assign(c=[0.1, 0.5, 0.7, 0.9]), "'c' is continuous"),
        (lz.LCA(1), TABLE * 0, "Every item is constant"),
        (lz.LCA(2), lz.Responses(TABLE, case="c"), "no use of case="),
    ],
)
def test_unsuitable_data_are_refused_before_any_compilation(model, data, message, compilations):
    with pytest.raises(ValueError, match=message):
        lz.fit(model, data)
    assert not compilations


def test_the_new_family_of_the_development_page_works(tmp_path):
    page = (Path(__file__).parents[2] / "docs/development.md").read_text()
    (code,), names = re.findall(r"```python\n(.*?)```", page, re.DOTALL), {"__name__": __name__}
    assert code.count("\n") < 80
    exec(code, names)
    try:
        rng = np.random.default_rng(0)
        rates = np.where(rng.random((500, 1)) < 0.3, [8, 2, 6], [2, 7, 2])
        x = rng.poisson(rates) * (rng.random((500, 3)) > 0.2)
        models = lz.grid(names["ZeroInflated"], n_classes=[1, 2])
        fit = lz.select(models, lz.Responses(x, counts=[0, 1, 2])).best
        fit.save(tmp_path / "fit.nc")
        assert lz.load(tmp_path / "fit.nc").model == models[1]
    finally:
        del FAMILIES[names["ZeroInflated"]]
    p = {name: values.to_numpy() for name, values in fit.params.items()}
    chances = (1 - p["zeros"]) * stats.poisson(p["rates"]).pmf(x[:, None]) + p["zeros"] * (
        x[:, None] == 0
    )
    assert fit.log_likelihood == pytest.approx(np.log(chances.prod(-1) @ p["weights"]).sum())
    assert fit.n_parameters == 10
    np.testing.assert_allclose(p["rates"], [[2, 7, 2], [8, 2, 6]], rtol=0.15)
