"""The flags of the command line."""

import argparse
import re
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from latentzoo.analysis.selection.comparison import CRITERIA
from latentzoo.backend.parameters.constraints import KINDS, Constraint
from latentzoo.data.gaps import GAPS
from latentzoo.data.items import as_number
from latentzoo.inference.registry import FAMILIES, FITTERS
from latentzoo.models.diagnostic import DiagnosticClasses
from latentzoo.models.family import Family
from latentzoo.models.mclt import MCLT

MODELS = {
    kind.__name__.lower().removesuffix("mixture").removeprefix("latent"): kind
    for kind in FAMILIES
    if issubclass(kind, Family) and kind is not DiagnosticClasses  # whose Q-matrix has no flag
}

OPTIONS = {
    "starts": "starts for each model",
    "max_iter": "most iterations of one start",
    "chains": "chains, for hmc, nuts and gibbs",
    "warmup": "warm-up transitions of each chain",
    "draws": "draws for each chain, or from a Gaussian guide of svi",
    "thin": "sweeps for each draw, for gibbs",
    "batch_size": "rows in a minibatch, for svi",
}


def words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def _structures(text: str) -> Sequence[str]:
    if text.lower() == "all":
        return MCLT.STRUCTURES
    return [word.upper() if len(word) == 3 else word.lower() for word in words(text)]


def _named(text: str) -> tuple[str, list[str]]:
    name, _, names = text.partition("=")
    if not name or not words(names):
        raise argparse.ArgumentTypeError(f"expected NAME=A,B,..., not {text!r}")
    return name, words(names)


def _label(text: str) -> tuple[str, str]:
    if "=" not in text:
        raise argparse.ArgumentTypeError(f"expected COLUMN=TEXT, not {text!r}")
    return text.partition("=")[::2]


def _constraint(kind: str, text: str) -> Constraint:
    first, *selections = re.split(r":(?=\w+=)", text)
    parameter, _, value = first.partition("=")
    if (kind == "Fixed") == isinstance(as_number(value), str) or (value and kind != "Fixed"):
        raise argparse.ArgumentTypeError(
            f"expected PARAMETER{'=NUMBER' * (kind == 'Fixed')}[:AXIS=LABEL,...], not {text!r}"
        )
    labels = {
        axis: labels if len(labels) > 1 else labels[0] for axis, labels in map(_named, selections)
    }
    return KINDS[kind](parameter, *[as_number(value)] * bool(value), **labels)


def _counts(text: str) -> list[int]:
    counts: list[int] = []
    for part in words(text) or [""]:
        match = re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", part)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise argparse.ArgumentTypeError(f"expected 3, 1-4 or 1,3,5, not {text!r}")
        counts += range(int(match[1]), int(match[2] or match[1]) + 1)
    return counts


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="latentzoo", description="Find groups and traits in survey data.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"latentzoo {version('latentzoo')}")
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="fit a grid of models to a file",
        description="Fit a grid of models to a file, print the comparison and save the best.",
        allow_abbrev=False,
    )
    fit.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="CSV or other text, Excel, Parquet, Feather, SPSS, Stata, SAS or R; may be compressed",
    )
    fit.add_argument("--out", type=Path, metavar="DIR", help="for the fit, its tables and a report")

    add = fit.add_argument_group("models").add_argument
    sizes: dict[str, Any] = {"type": _counts, "metavar": "N"}
    kinds: dict[str, Any] = {"type": words, "metavar": "KINDS"}
    on: dict[str, Any] = {"action": "store_const", "const": True}
    repeated: dict[str, Any] = {"action": "extend", "nargs": "+"}
    lists: dict[str, Any] = {"type": _named, **repeated}
    add("--model", type=str.lower, choices=MODELS, default="lca", help="default: lca")
    add("--classes", dest="n_classes", help="as 3, 1-4 or 2,5; default: 1-4", **sizes)
    add("--traits", dest="n_traits", help="default: 1, or 0 for transition", **sizes)
    add("--slopes", help="lta, mlta: any of free,shared,rasch; default: free", **kinds)
    add(
        "--covariance",
        type=_structures,
        metavar="KINDS",
        help="mclt: as EVI,VVV or all; lca: any of diagonal,full; hierarchical: those, shared, "
        "shared_diagonal or factor",
    )
    add("--block-effect", help="mclt: a random effect for each --case", **on)
    add("--ordered", help="lca: ordinal items keep their order", **on)
    add("--variances", help="lca, transition: any of free,shared; default: free", **kinds)
    add("--states", dest="n_states", help="hierarchical, transition; default: 1-4", **sizes)
    add("--factors", dest="n_factors", help="hierarchical, with --covariance factor", **sizes)
    add("--situation-effects", help="hierarchical: any of none,additive,full", **kinds)
    add("--fixed-membership", help="hierarchical: a case keeps one state", **on)
    meaning = "lca, hierarchical: items that stay associated within a class or a state"
    add("--pairs", dest="dependent_pairs", type=words, metavar="A,B", help=meaning, **repeated)
    add("--item-model", help="lta, mlta, mclt: of graded,gpcm,rating_scale,nominal,3pl", **kinds)
    meaning = "lta, mlta, mfamd: those of the --covariates that act on the traits"
    add("--trait-covariates", type=words, metavar="A,B", help=meaning)
    add("--pattern", metavar="TRAIT=A,B", help="lta, mlta: each trait's items", **lists)
    add("--direct-effects", metavar="COVARIATE=A,B", help="lca: the items that it shifts", **lists)
    add("--class-effects", help="hierarchical: a case's class shifts the items too", **on)
    meaning = "hierarchical: a predictor whose value differs by item"
    add("--attribute-covariates", metavar="NAME=ITEM:COLUMN,...", help=meaning, **lists)
    add("--degree", help="growth: of the polynomial in time; default: 1", **sizes)
    meaning = "growth: those of --covariates that shift the outcome"
    add("--outcome-covariates", type=words, metavar="A,B", help=meaning)
    add("--random-effects", help="growth: any of shared,free,none", **kinds)
    add("--noise", help="growth: any of shared,time,class,free", **kinds)
    add("--transitions", help="transition: any of shared,free", **kinds)
    for flag, kind, meaning in [
        ("--fixed", "Fixed", "fix a parameter, as in slopes=1:item=a"),
        ("--equal", "Equal", "hold its values equal, as in slopes:item=b,c"),
        ("--by-group", "ByGroup", "let it differ by --group, as in probs or probs:item=a"),
        ("--by-time", "ByTime", "transition: let it differ by wave"),
    ]:
        parse = partial(_constraint, kind)
        add(flag, dest="constraints", type=parse, metavar="CELLS", help=meaning, **repeated)
    add("--types", dest="n_types", help="lls; default: estimated", **sizes)
    add("--gaps", choices=["pairwise", "level"], help="lls; default: pairwise")
    add("--criterion", choices=CRITERIA, help="default: loo for a method with draws, else bic")
    add("--sample", action="store_true", help="then sample the best model's posterior, by hmc")
    add("--folds", type=int, metavar="N", help="for --criterion held_out; default: 5")
    add("--budget", type=float, metavar="SECONDS", help="for --criterion marginal_likelihood")

    add = fit.add_argument_group("data (separate several values by commas or spaces)").add_argument
    several: dict[str, Any] = {"default": [], **repeated}
    add("--exclude", metavar="COLUMN", help="columns to leave out", **several)
    add("--items", metavar="COLUMN", help="the columns to model; default: all", **several)
    add("--nominal", metavar="COLUMN", help="categorical, however many levels they have", **several)
    add("--ordinal", metavar="COLUMN[=LOW,...,HIGH]", help="text needs its levels", **several)
    add("--continuous", metavar="COLUMN", help="measurements, even if whole numbers", **several)
    add("--counts", metavar="COLUMN", help="counts of events", **several)
    add("--covariates", metavar="COLUMN", help="columns that predict the class", **several)
    add("--missing-covariates", choices=["error", "drop"], default="error", help="default: error")
    add("--missing", metavar="CODE", help="codes for a missing value, such as 99", **several)
    add("--item-labels", type=_label, metavar="COLUMN=TEXT", help="question texts", **several)
    add("--case", metavar="COLUMN", help="the column that groups rows")
    add("--situation", metavar="COLUMN", help="the column that tells a case's rows apart")
    add("--group", metavar="COLUMN", help="the column of groups to compare")
    add("--known-class", metavar="COLUMN", help="the rows' classes, with gaps where unknown")
    add("--time", metavar="COLUMN | TIME=A,B", help="the times of a long or wide table", **several)
    add("--weights", metavar="COLUMN", help="the column of row weights")
    add("--weight-kind", choices=["frequency", "survey"], help="default: frequency if whole")
    add("--case-weights", metavar="COLUMN", help="of the cases; --weights are then within a case")
    add("--strata", metavar="COLUMN", help="the strata of a survey")
    add("--cluster", metavar="COLUMN", help="the primary sampling units of a survey")

    add = fit.add_argument_group("the file (needed only where a message asks)").add_argument
    add("--sep", metavar="MARK", help="the character between cells, tab or whitespace")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--header-row", type=int, metavar="LINE", help="the line of the names; 0 if there is none")
    add("--label-rows", type=int, metavar="N", help="rows of question texts under the header")
    add("--footer-rows", type=int, metavar="N", help="rows of totals or notes at the end")
    add("--sheet", metavar="NAME", help="of a workbook; or a web page's table, or R's data frame")
    add("--member", metavar="NAME", help="the file to read from a zip archive")
    add("--index", metavar="COLUMN", help="the column that identifies the rows")
    meaning = "gaps, in place of NA, N/A, . and ?"
    add("--na-values", nargs="*", default=GAPS, metavar="TEXT", help=meaning)
    add("--keep-empty-rows", action="store_true", help="take rows of empty cells for respondents")
    off: dict[str, Any] = {"action": "store_false"}
    add("--no-fold-case", dest="fold_case", help="keep Red and RED apart", **off)
    add("--no-value-labels", dest="value_labels", help="keep SPSS's and Stata's codes", **off)

    add = fit.add_argument_group("fitting").add_argument
    add("--method", choices=FITTERS, help="default: ml, or for lls moments")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    for name, meaning in OPTIONS.items():
        add(f"--{name.replace('_', '-')}", type=int, metavar="N", help=meaning)
    add("--device", metavar="NAME", help="cpu, gpu, gpu:1, or all to divide the rows among them")
    add("--dtype", choices=["float64", "float32"], default="float64", help="default: float64")
    add("--checkpoint", type=Path, metavar="DIR", help="default: a temporary folder")
    add("--no-progress", action="store_true", help="show no progress bars")
    return parser
