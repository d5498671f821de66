from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import numpy as np
import pooch
import pytest
from scipy.special import xlogy

import latentzoo as lz
from latentzoo.data import datasets

SOYBEAN = "australia.soybean.txt"


def independence(frame):
    ones, n = frame.sum().to_numpy(), len(frame)
    return (xlogy(ones, ones / n) + xlogy(n - ones, 1 - ones / n)).sum()


def test_the_votes_are_bundled_in_both_codings(votes_ab):
    raw = lz.load_dataset("house_votes")
    assert raw["party"].value_counts().tolist() == [267, 168]
    assert raw.isna().sum().sum() == 392
    assert votes_ab.shape == (435, 32)
    assert independence(votes_ab) == pytest.approx(-6109.61, abs=0.01)


def test_nltcs_is_the_papers_table(nltcs):
    assert nltcs.shape == (21574, 16)
    assert len(nltcs.drop_duplicates()) == 3152
    assert independence(nltcs) == pytest.approx(-200085.09, abs=0.01)
    assert nltcs.mean().agg(["idxmin", "idxmax"]).tolist() == ["eating", "heavy_housework"]


def test_the_three_way_tables_are_complete(upstream):
    anger, soybean = lz.load_dataset("anger"), lz.load_dataset("soybean")
    assert anger.groupby("situation")["person"].nunique().tolist() == [101] * 6
    assert np.unique(anger.iloc[:, 2:]).tolist() == [0, 1]
    assert anger.shape == (606, 10)
    assert soybean.groupby("env")["gen"].nunique().tolist() == [58] * 8


def test_the_households_have_the_surveys_shape_and_say_they_are_simulated():
    frame = lz.load_dataset("households")
    items = lz.Responses(frame.drop(columns="stratum")).items
    shapes = [(item.kind, len(item.levels)) for item in items if item.kind != "binary"]
    assert (len(frame), len(items), frame["stratum"].nunique()) == (17_617, 28, 3)
    assert shapes == [*(("ordinal", k) for k in (6, 4, 4)), *(("nominal", k) for k in (5, 6, 5))]
    assert "Simulated" in frame.attrs["description"]
    assert frame.equals(lz.load_dataset("households"))


def test_a_local_folder_is_checked_too(tmp_path, monkeypatch):
    monkeypatch.setenv("LATENTZOO_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="LATENTZOO_DATA"):
        lz.load_dataset("soybean")
    (tmp_path / SOYBEAN).write_text("gen\tenv\n")
    with pytest.raises(ValueError, match="checksum"):
        lz.load_dataset("soybean")


def test_a_download_is_verified_and_cached(upstream, tmp_path, monkeypatch):
    served = tmp_path / datasets._FILES[SOYBEAN][0] / SOYBEAN
    served.parent.mkdir(parents=True)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.delenv("LATENTZOO_DATA")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
        with pytest.raises(OSError, match="Could not download"):
            lz.load_dataset("soybean")
        served.write_text("something else")
        with pytest.raises(ValueError, match="SHA256"):
            lz.load_dataset("soybean")
        served.write_bytes((upstream / SOYBEAN).read_bytes())
        assert len(lz.load_dataset("soybean")) == 464
        server.shutdown()
    assert len(lz.load_dataset("soybean")) == 464


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'house_votes'"):
        lz.load_dataset("housevotes")
