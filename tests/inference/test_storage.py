import datetime
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import latentzoo as lz
from latentzoo.inference.results import jsonable
from tests import programs

SAVED = Path(__file__).parent / "saved"
FIELDS = ["model", "method", "seed", "log_likelihood", "bound", "converged", "warnings", "bic_star"]


@pytest.mark.parametrize(
    "name",
    [
        "lca_fit",
        "mlta_fit",
        "mfamd_fit",
        pytest.param("block_fit", marks=pytest.mark.slow),
        pytest.param("lca_posterior", marks=pytest.mark.slow),
    ],
)
def test_a_saved_fit_comes_back_whole(name, request, tmp_path):
    fit = replace(request.getfixturevalue(name))  # without what other tests have computed
    fit.save(tmp_path / "fit.nc")
    back = lz.load(tmp_path / "fit.nc")
    assert [getattr(back, field) for field in FIELDS] == [getattr(fit, field) for field in FIELDS]
    assert repr(back) == repr(fit)
    xr.testing.assert_identical(back.params, fit.params)
    for table in [lambda f: f.starts, lz.Fit.summary, lz.Fit.impute, lambda f: f.simulate(9)]:
        pd.testing.assert_frame_equal(table(back), table(fit))
    np.testing.assert_equal(back._sample_stats, fit._sample_stats)


def test_weights_missing_codes_and_odd_names_survive(votes, tmp_path):
    frame = votes.iloc[:, :5].set_axis([0, ("a", 1), "0", "é/x", 2.5], axis=1).fillna("skip")
    responses = lz.Responses(frame.assign(w=np.linspace(0, 2, 435)), weights="w", missing="skip")
    fit = lz.fit(lz.MLTA(2, 0, priors=lz.MLTAPriors(slope_scale=1)), responses)
    fit.save(tmp_path / "fit.nc")
    back = lz.load(tmp_path / "fit.nc")
    assert (back.model, back.bic, back.responses.items) == (fit.model, fit.bic, responses.items)
    pd.testing.assert_frame_equal(back.predict_proba(frame), fit.predict_proba())


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 9, 3, name="r"),
        pd.Index(["a", None, "c"]),
        pd.Index([1.5, np.nan, np.inf]),
        pd.Index([1, "1", datetime.date(2020, 1, 2)]),
        pd.Index([1, None], dtype="Int64"),
        pd.DatetimeIndex(["2020-03-28", "2020-03-30"], tz="Europe/Dublin"),
        pd.period_range("2020", periods=3, freq="Q"),
        pd.interval_range(0, 3),
        pd.CategoricalIndex(list("bab"), list("cba"), ordered=True),
        pd.MultiIndex.from_product([[1, 2], ["x", "y"]], names=["case", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_any_index_survives(index):
    stored = json.loads(json.dumps(jsonable.encode_index(index), allow_nan=False))
    pd.testing.assert_index_equal(jsonable.decode_index(stored), index)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda path: path.stem)
def test_files_of_every_released_format_open(path):
    """Never write these files again: add one for each new format version or family."""
    fit, expected = lz.load(path), json.loads((SAVED / "expected.json").read_text())[path.name]
    assert repr(fit.model) == expected["model"]
    # As it was when written: at `params`, without a design effect, and with any empty rows in N.
    size = fit.responses.weights.sum() if fit._units.name == "row" else fit._units.weights.sum()
    plain = fit.log_likelihood and fit.n_parameters * np.log(size) - 2 * fit.log_likelihood
    assert plain == pytest.approx(expected["bic"])
    if fit.method == "ml" and fit.design_effect == 1 and size == fit.responses.sample_size:
        assert fit.bic == pytest.approx(plain)
    assert fit.score_samples().sum() == pytest.approx(expected["score"], abs=0.05)
    n_rows, n_columns = expected["summary"]  # later columns follow those that it had then
    columns = (
        ["estimate"] if n_columns == 1 else ["mean", "sd", "2.5%", "97.5%", "ess_bulk", "r_hat"]
    )
    assert fit.summary().iloc[:, :n_columns].columns.tolist() == columns[:n_columns]
    assert len(fit.summary()) == n_rows
    assert len(fit.starts) == expected["starts"]


def test_a_saved_program_opens_with_and_without_its_function():
    path = SAVED / "programs" / "v3-lca-ml.nc"
    bare, whole = lz.load(path), lz.load(path, model=programs.lca(2))
    assert bare.bic == whole.bic == pytest.approx(337.609651)
    np.testing.assert_allclose(bare.params["weights"], [0.523955, 0.476045], atol=1e-6)
    assert whole.score_samples().sum() == pytest.approx(-146.285931, abs=1e-3)


def test_a_failed_save_leaves_the_old_file_and_no_litter(lca_fit, mlta_fit, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    lca_fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        mlta_fit.save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    assert lz.load(tmp_path / "fit.nc").model == lca_fit.model


def test_files_that_cannot_be_opened_say_why(lca_fit, tmp_path):
    path = tmp_path / "fit.nc"
    lca_fit.save(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        lz.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="cut short"):
        lz.load(path)
    lca_fit.params.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a fit"):
        lz.load(path)


@pytest.mark.slow
def test_a_full_disk_is_an_error_and_leaves_the_old_file(lca_fit, tmp_path):
    lca_fit.save(path := tmp_path / "fit.nc")
    before = path.read_bytes()
    code = f"""
import resource, latentzoo as lz
fit = lz.load({str(path)!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
try:
    fit.save({str(path)!r})
except OSError as error:
    print(error.strerror)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "File too large\n"
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def test_a_text_covariate_keeps_the_coding_that_it_was_saved_with(survey, tmp_path):
    table = survey.assign(region=(np.arange(len(survey)) % 4).astype(str))
    data, earlier = (lz.Responses(table, covariates="region") for _ in range(2))
    earlier._roles["covariates"] = table[["region"]]  # as files of versions 1 to 3 hold it
    for own, n_columns in [(data, 3), (earlier, 1)]:
        (fit := lz.fit(lz.LCA(2), own, starts=1)).save(tmp_path / "fit.nc")
        back = lz.load(tmp_path / "fit.nc")
        assert back.params.sizes["class_covariate"] == n_columns
        pd.testing.assert_frame_equal(back.predict_proba(table), fit.predict_proba())
