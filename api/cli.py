"""The command line: `latentzoo fit FILE ...`."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import pandas as pd

from latentzoo.analysis.selection import CRITERIA, grid, select
from latentzoo.data.frames import column_names
from latentzoo.data.items import as_number
from latentzoo.data.reading import read_frame
from latentzoo.data.responses import Responses
from latentzoo.inference.methods import FITTERS, METHODS
from latentzoo.models.base import Model
from latentzoo.models.mclt import MCLT

_MODELS = {kind.__name__.lower().removesuffix("mixture"): kind for kind in METHODS}
_SETTINGS = {
    "n_classes": "--classes",
    "n_traits": "--traits",
    "slopes": "--slopes",
    "covariance": "--covariance",
    "block_effect": "--block-effect",
    "n_states": "--states",
    "n_factors": "--factors",
    "situation_effects": "--situation-effects",
    "fixed_membership": "--fixed-membership",
    "dependent_pairs": "--pairs",
    "n_types": "--types",
    "gaps": "--gaps",
}
_DEFAULTS = {"n_classes": range(1, 5), "n_traits": [1], "n_states": range(1, 5)}
_OPTIONS = {
    "starts": "starts for each model",
    "max_iter": "most iterations of one start",
    "chains": "chains, for nuts and gibbs",
    "warmup": "warm-up transitions of each chain",
    "draws": "draws for each chain, or from a Gaussian guide of svi",
    "thin": "sweeps for each draw, for gibbs",
    "batch_size": "rows in a minibatch, for svi",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; the status is 0 on success, 2 for bad input and 130 after Ctrl-C."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            _fit(arguments)
        except (ValueError, TypeError, OSError, FloatingPointError) as error:
            print(f"latentzoo: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
    return 0


def _fit(arguments: argparse.Namespace) -> None:
    models, responses = _models(arguments), _responses(arguments)
    if arguments.out is not None:
        arguments.out.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=arguments.out).close()  # fail now rather than after the search
    print(responses, end="\n\n", flush=True)
    selection = select(
        models,
        responses,
        arguments.criterion,
        method=arguments.method,
        seed=arguments.seed,
        progress=not arguments.no_progress,
        **{name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None},
    )
    print(selection, selection.best, sep="\n\n")
    if arguments.out is None:
        print("\nNothing was saved; --out DIR would keep the best fit and the table.")
        return
    fit_path, table_path = arguments.out / "fit.nc", arguments.out / "selection.csv"
    selection.best.save(fit_path)
    selection.table.to_csv(table_path, index=False)
    print(f"\nWrote {table_path} and {fit_path}; open the fit with latentzoo.load.")


def _models(arguments: argparse.Namespace) -> list[Model]:
    kind: Any = _MODELS[arguments.model]
    taken = _settings_of(kind)
    settings = {name: values for name, values in _DEFAULTS.items() if name in taken}
    for name, flag in _SETTINGS.items():
        if (values := getattr(arguments, name)) is not None:
            if name not in taken:
                other = next(key for key, kind in _MODELS.items() if name in _settings_of(kind))
                raise ValueError(
                    f"--model {arguments.model} takes no {flag}; --model {other} does."
                )
            settings[name] = values
    if arguments.fixed_membership and arguments.n_states is None:
        del settings["n_states"]
    return grid(kind, **settings)


def _settings_of(kind: Any) -> set[str]:
    return {field.name for field in fields(kind) if field.init}


def _responses(arguments: argparse.Namespace) -> Responses:
    frame = read_frame(arguments.file)

    def columns(flag: str) -> list[Any]:
        given = getattr(arguments, flag)
        names = [part for text in given for part in ([text] if text in frame else _words(text))]
        return column_names(frame, f"--{flag}", names)

    excluded = columns("exclude")
    roles = {role: getattr(arguments, role) for role in ("weights", "case", "situation")}
    covariates = columns("covariates")
    others = [*roles.values(), *covariates]
    items = columns("items") or [name for name in frame if name not in others]
    return Responses(
        frame,
        items=[name for name in items if name not in excluded],
        ordinal=_orders(frame, arguments.ordinal),
        nominal=columns("nominal"),
        continuous=columns("continuous"),
        counts=columns("counts"),
        covariates=covariates,
        missing=[code for text in arguments.missing for code in _words(text)],
        weight_kind=arguments.weight_kind,
        **roles,
    )


def _orders(frame: pd.DataFrame, given: list[str]) -> dict[Any, Any]:
    """Each ordinal column's levels, or None where its numbers give the order."""
    orders: dict[Any, Any] = {}
    for text in given:
        names, _, levels = (text, "", "") if text in frame else text.partition("=")
        chosen = column_names(frame, "--ordinal", [names] if names in frame else _words(names))
        orders |= dict.fromkeys(chosen, [as_number(level) for level in _words(levels)] or None)
    return orders


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def _structures(text: str) -> Sequence[str]:
    if text.lower() == "all":
        return MCLT.STRUCTURES
    return [word.upper() if len(word) == 3 else word.lower() for word in _words(text)]


def _pair(text: str) -> tuple[str, ...]:
    return tuple(_words(text))


def _counts(text: str) -> list[int]:
    counts: list[int] = []
    for part in _words(text) or [""]:
        match = re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", part)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise argparse.ArgumentTypeError(f"expected 3, 1-4 or 1,3,5, not {text!r}")
        counts += range(int(match[1]), int(match[2] or match[1]) + 1)
    return counts


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="latentzoo", description="Find groups and traits in survey data.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"latentzoo {version('latentzoo')}")
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="fit a grid of models to a CSV file",
        description="Fit a grid of models to a CSV file, print the comparison and save the best.",
        allow_abbrev=False,
    )
    fit.add_argument("file", type=Path, metavar="FILE", help="CSV, with the column names first")
    fit.add_argument(
        "--out", type=Path, metavar="DIR", help="where to write fit.nc and selection.csv"
    )

    add = fit.add_argument_group("models").add_argument
    add("--model", type=str.lower, choices=_MODELS, default="lca", help="default: lca")
    add(
        "--classes",
        dest="n_classes",
        type=_counts,
        metavar="N",
        help="as 3, 1-4 or 2,5; default: 1-4",
    )
    add("--traits", dest="n_traits", type=_counts, metavar="N", help="likewise; default: 1")
    add("--slopes", type=_words, metavar="KINDS", help="any of free,shared,rasch; default: free")
    add(
        "--covariance",
        type=_structures,
        metavar="KINDS",
        help="mclt: as EVI,VVV or all; hierarchical: any of full,diagonal,shared,factor",
    )
    add("--block-effect", action="store_const", const=True, help="mclt: an effect for each --case")
    add("--states", dest="n_states", type=_counts, metavar="N", help="hierarchical; default: 1-4")
    add("--factors", dest="n_factors", type=_counts, metavar="N", help="for --covariance factor")
    add("--situation-effects", type=_words, metavar="KINDS", help="any of none,additive,full")
    add("--fixed-membership", action="store_const", const=True, help="a case keeps one state")
    add(
        "--pairs",
        dest="dependent_pairs",
        type=_pair,
        action="extend",
        nargs="+",
        metavar="A,B",
        help="binary items that stay associated within a state",
    )
    add("--types", dest="n_types", type=_counts, metavar="N", help="lls; default: estimated")
    add("--gaps", choices=["pairwise", "level"], help="lls; default: pairwise")
    add("--criterion", choices=CRITERIA, default="bic", help="default: bic")

    add = fit.add_argument_group("data (separate several values by commas or spaces)").add_argument
    several: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    add("--exclude", metavar="COLUMN", help="columns to leave out", **several)
    add("--items", metavar="COLUMN", help="the columns to model; default: all", **several)
    add("--nominal", metavar="COLUMN", help="categorical, however many levels they have", **several)
    add(
        "--ordinal",
        metavar="COLUMN[=LOW,...,HIGH]",
        help="ordered; text needs its levels",
        **several,
    )
    add("--continuous", metavar="COLUMN", help="measurements, even if whole numbers", **several)
    add("--counts", metavar="COLUMN", help="counts of events", **several)
    add("--covariates", metavar="COLUMN", help="columns that predict the class", **several)
    add("--missing", metavar="CODE", help="codes that stand for a gap, such as 99", **several)
    add("--case", metavar="COLUMN", help="the column that groups rows")
    add("--situation", metavar="COLUMN", help="the column that tells a case's rows apart")
    add("--weights", metavar="COLUMN", help="the column of row weights")
    add(
        "--weight-kind", choices=["frequency", "survey"], help="default: frequency if all are whole"
    )

    add = fit.add_argument_group("fitting").add_argument
    add("--method", choices=FITTERS, help="default: ml, or for lls moments")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    for name, meaning in _OPTIONS.items():
        add(f"--{name.replace('_', '-')}", type=int, metavar="N", help=meaning)
    add("--no-progress", action="store_true", help="show no progress bars")
    return parser
