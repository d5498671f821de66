import re
from importlib.resources import files
from zipfile import ZipFile

import pandas as pd
import pytest

import latentzoo as lz
from benchmarks.r_tables import likert, panel
from benchmarks.vermunt import binary_cube
from latentzoo._flags import make_parser
from latentzoo.cli import _responses, main

VOTES = str(files("latentzoo.data") / "house_votes.csv")


@pytest.mark.slow
def test_a_search_prints_its_table_and_writes_the_best_fit(tmp_path, capsys, mlta_fit):
    flags = ["--model=mlta", "--classes=1-2", "--traits=0,1", "--exclude", "party", "--out"]
    assert main(["fit", VOTES, *flags, str(tmp_path / "new")]) == 0
    table, best = pd.read_csv(tmp_path / "new/selection.csv"), lz.load(tmp_path / "new/fit.nc")
    assert table[["n_classes", "n_traits"]].to_numpy().tolist() == [[1, 0], [1, 1], [2, 0], [2, 1]]
    assert best.bic == pytest.approx(table["bic"].min())
    assert table["bic"][3] == pytest.approx(mlta_fit.bic)
    members = pd.read_csv(tmp_path / "new/memberships.csv", index_col="row")
    assert members["class"].tolist() == best.predict().tolist()
    assert members["class_1"].to_numpy() == pytest.approx(best.predict_proba()[1].to_numpy())
    assert repr(best.model) in (tmp_path / "new/report.html").read_text()
    assert f"{mlta_fit.bic:.1f}" in capsys.readouterr().out


def test_weights_and_missing_codes_reach_the_fit(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,n\n1,x,30\n2,y,10\n-9,y,5\n")
    flags = ["--classes", "1", "--weights", "n", "--missing", "-9", "--out"]
    assert main(["fit", str(tmp_path / "t.csv"), *flags, str(tmp_path)]) == 0
    probs = lz.load(tmp_path / "fit.nc").params["probs"][0]
    assert probs.to_numpy() == pytest.approx([0.75, 0.25, 2 / 3, 1 / 3], abs=1e-4)


@pytest.mark.slow
def test_types_can_be_declared_for_mixed_items(tmp_path, mixed):
    mixed.round({"income": 0}).to_csv(tmp_path / "t.csv", index=False)
    flags = [
        "--model=mfamd",
        "--classes=1",
        "--traits=0",
        "--continuous=income",
        f"--out={tmp_path}",
    ]
    orders = ["--ordinal", "health=poor,fair,good", "rooms"]
    assert main(["fit", str(tmp_path / "t.csv"), *flags, *orders]) == 0
    params = lz.load(tmp_path / "fit.nc").params
    assert params["threshold"].to_numpy().tolist() == ["rooms=2|4", "rooms=4|9", "health=fair|good"]
    assert params["noise"].sel(continuous="income") == pytest.approx(
        mixed["income"].std(ddof=0), rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.optimized
def test_structures_and_blocks_reach_the_fit(tmp_path, panel, block_fit):
    panel[0].to_csv(tmp_path / "t.csv", index=False)
    model = ["--model=mclt", "--classes=2", "--covariance=all", "--block-effect", "--case=judge"]
    flags = ["--method=vem", "--starts=3", f"--out={tmp_path}"]
    assert main(["fit", str(tmp_path / "t.csv"), *model, *flags]) == 0
    table = pd.read_csv(tmp_path / "selection.csv", index_col="covariance")
    assert table.index.tolist() == ["EII", "VII"]
    assert table["bic"]["VII"] == pytest.approx(block_fit.bic, abs=0.1)


@pytest.mark.slow
def test_cases_situations_and_pairs_reach_the_fit(tmp_path):
    frame = pd.DataFrame(binary_cube(0, 60, 3, 3).reshape(-1, 3), columns=list("abc"))
    frame = frame.assign(who=frame.index // 3, when=frame.index % 3, n=frame.index % 7)
    frame.assign(age=frame["who"] % 5).to_csv(tmp_path / "t.csv", index=False)
    model = ["--model=hierarchical", "--classes=2", "--fixed-membership", "--pairs", "a,b"]
    roles = ["--case=who", "--situation=when", "--counts=n", "--covariates=age"]
    assert main(["fit", str(tmp_path / "t.csv"), *model, *roles, f"--out={tmp_path}"]) == 0
    fit = lz.load(tmp_path / "fit.nc")
    assert fit.model == lz.HierarchicalMixture(2, 2, "additive", True, [("a", "b")])
    assert {"rates", "situation_effects", "class_covariate_effects"} <= set(fit.params)


def test_lls_needs_no_criterion_for_one_model(tmp_path, votes):
    assert main(["fit", VOTES, "--model=lls", "--exclude=party", f"--out={tmp_path}"]) == 0
    assert lz.load(tmp_path / "fit.nc").model == lz.fit(lz.LLS(), votes).model


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.csv"], "nowhere.csv"),
        ([VOTES, "--exclude", "partty"], "Did you mean 'party'"),
        ([VOTES, "--model", "lca", "--traits", "1"], "takes no --traits"),
        ([VOTES, "--method", "vem"], "no method 'vem'"),
        ([VOTES, "--model", "lls", "--types", "2-3"], "no likelihood to compare"),
        ([VOTES, "--classes", "999"], "distinct rows"),
        ([VOTES, "--time", "crime", "party"], "one column, or TIME=A,B"),
        ([VOTES, "--device", "cpu:99"], "no device 'cpu:99'"),
        ([VOTES, "--out", VOTES], "house_votes.csv"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(arguments, message, capsys):
    assert main(["fit", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_backwards_range_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["fit", VOTES, "--classes", "4-1"])
    assert "expected 3, 1-4 or 1,3,5" in capsys.readouterr().err


@pytest.mark.slow
def test_the_best_model_can_be_sampled_and_reported(tmp_path, survey, capsys):
    survey.to_csv(path := tmp_path / "survey.csv", index=False)
    flags = "--classes 1-2 --sample --chains 2 --warmup 100 --draws 120"
    assert main(["fit", str(path), *flags.split(), "--out", str(tmp_path)]) == 0
    post = lz.load(tmp_path / "fit.nc")
    assert (post.model, post.method, post._draws["weights"].shape) == (
        lz.LCA(2),
        "hmc",
        (2, 120, 2),
    )
    assert "posterior predictive" in capsys.readouterr().out
    assert "The models compared" in (tmp_path / "report.html").read_text()
    assert not (tmp_path / "checkpoints").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "flags", "model"),
    [
        (
            likert(200, 4),
            "--model lta --item-model gpcm --pattern one=q0,q1,q2,q3 --group group "
            "--fixed slopes=1:item=q0 --equal slopes:item=q1,q2 --by-group intercepts:item=q3",
            lz.LTA(1, item_model="gpcm", pattern={"one": ["q0", "q1", "q2", "q3"]}).constrain(
                lz.Fixed("slopes", 1, item="q0"),
                lz.Equal("slopes", item=["q1", "q2"]),
                lz.ByGroup("intercepts", item="q3"),
            ),
        ),
        (
            likert(200, 4),
            "--model lta --item-model rating_scale --covariates group --trait-covariates group",
            lz.LTA(1, item_model="rating_scale", trait_covariates=["group"]),
        ),
        (
            panel(60, 3),
            "--model transition --states 2 --transitions free --case case --time time --exclude x",
            lz.LatentTransition(2, "free"),
        ),
        (
            panel(60, 3).pivot(index="case", columns="time", values="score").add_prefix("y"),
            "--model growth --classes 1 --noise time --time 0=y0 1=y1 3=y2",
            lz.GrowthMixture(1, noise="time"),
        ),
    ],
    ids=["constraints", "latent regression", "transition", "growth"],
)
def test_flags_reach_the_further_models(table, flags, model, tmp_path):
    table.dropna(how="all").to_csv(path := tmp_path / "table.csv", index=False)
    assert main(["fit", str(path), *flags.split(), "--starts", "2", "--out", str(tmp_path)]) == 0
    assert lz.load(tmp_path / "fit.nc").model == model
    assert "<i>" not in (tmp_path / "report.html").read_text()


def test_the_flags_for_a_files_shape_reach_the_reader(tmp_path, capsys):
    with ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("notes.txt", "")
        archive.writestr("named.dat", "a  b\nTea 2\n1  0\n0  1\n1  1\n7  7\n")
        archive.writestr("bare.dat", "1 1 5\n0 1 6\n1 0 7\n")
    command = ["fit", str(tmp_path / "t.zip"), "--classes=1", "--sep=whitespace"]
    flags = ["--label-rows=1", "--footer-rows=1", "--item-labels", "b=Milk, or not?"]
    assert main([*command, "--member=named.dat", *flags]) == 0
    assert re.search(r"(?s)3 rows, 2 items.*Tea.*Milk, or not\?", capsys.readouterr().out)
    assert main([*command, "--member=bare.dat", "--items=0,1", "--weights=2"]) == 0
    assert "2 items; frequency weights that sum to 18" in capsys.readouterr().out


def test_ids_can_be_named_by_number_in_a_file_without_a_header(tmp_path):
    (path := tmp_path / "t.dat").write_text("abc 1 0\nABC 0 1\nxyz 1 1\n")

    def read(*flags):
        return _responses(make_parser().parse_args(["fit", str(path), "--header-row=0", *flags]))

    assert read("--case=0")._cases.labels.tolist() == ["ABC", "abc", "xyz"]
    assert read("--index=0").index.tolist() == ["abc", "ABC", "xyz"]


def test_the_flags_for_a_files_cells_reach_the_reader(tmp_path):
    (path := tmp_path / "t.csv").write_text("a,b\nred,1\nred,0\n,\nRED,1\nNA,0\n")

    def read(*flags):
        responses = _responses(make_parser().parse_args(["fit", str(path), *flags]))
        return len(responses), responses.items[0].levels

    assert read() == (4, ("red",))
    assert read("--keep-empty-rows", "--no-fold-case", "--na-values") == (5, ("NA", "RED", "red"))
