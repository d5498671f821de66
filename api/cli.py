"""The command line: `latentzoo fit FILE ...`."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import fields
from io import TextIOWrapper
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import pandas as pd

from latentzoo._flags import MODELS, OPTIONS, make_parser, words
from latentzoo._keeping import checkpoint_for, enable_compilation_cache
from latentzoo.analysis.report import memberships, write_report
from latentzoo.analysis.selection.comparison import Selection, select
from latentzoo.analysis.selection.grids import grid
from latentzoo.data.files.reading import find_column, read_table, to_responses
from latentzoo.data.files.source import Source
from latentzoo.data.files.writing import write_csv
from latentzoo.data.frames import column_names
from latentzoo.data.items import as_number
from latentzoo.data.responses import WEIGHT_ROLES, Responses
from latentzoo.data.roles import DESIGN_ROLES
from latentzoo.inference.fitting import fit
from latentzoo.inference.registry import SAMPLERS
from latentzoo.inference.results.display import compute_for_report
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.records import describe
from latentzoo.inference.running.resources import Resources
from latentzoo.models.base import Model

_DEFAULTS = {"n_classes": range(1, 5), "n_traits": [1], "n_states": range(1, 5)}
_ROLES = (*WEIGHT_ROLES, *DESIGN_ROLES, "case", "situation", "group", "known_class")
_SEARCH = ("criterion", "folds", "budget", "method", "seed", "device", "dtype", *OPTIONS)
_SAMPLING = ("chains", "warmup", "draws")  # with --sample, these go to HMC alone
_SHARED = ("seed", "device", "dtype", "starts")  # and these to both the search and HMC


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; the status is 0 on success, 2 for bad input and 130 after Ctrl-C.

    Without `argv` it runs as the main program: it sets up JAX's cache, and Ctrl-C ends the process.
    """
    arguments = make_parser().parse_args(argv)
    if isinstance(sys.stdout, TextIOWrapper):  # an unprintable character must not end the run
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            if argv is None:
                enable_compilation_cache()
            _fit(arguments)
        except (ValueError, TypeError, OSError, ImportError, FloatingPointError) as error:
            print(f"latentzoo: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("\nStopped. The same command goes on from here.", file=sys.stderr, flush=True)
            if argv is None:
                os._exit(130)  # a normal exit would wait for XLA
            return 130
    return 0


def _fit(arguments: argparse.Namespace) -> None:
    Resources.of(False, arguments.device, arguments.dtype)  # fail before reading a long file
    models, responses = _models(arguments), _responses(arguments)
    if arguments.out is not None:
        arguments.out.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=arguments.out).close()  # fail now rather than after the search
    print(responses, end="\n\n", flush=True)
    given = vars(arguments)
    settings = {name: given[name] for name in _SEARCH if given[name] is not None}
    progress, sampling = not arguments.no_progress, None
    if arguments.sample:
        if arguments.method in SAMPLERS:
            raise ValueError(f"--method {arguments.method} samples every model; drop --sample.")
        sampling = {name: settings.pop(name) for name in _SAMPLING if name in settings}
        sampling |= {name: settings[name] for name in _SHARED if name in settings}
    work = describe("select", models, [responses], **settings)
    with checkpoint_for(work, arguments.checkpoint, arguments.out) as checkpoint:
        selection = select(models, responses, progress=progress, checkpoint=checkpoint, **settings)
        print(selection, end="\n\n", flush=True)
        best = selection.best
        if sampling is not None:
            folder = checkpoint and checkpoint / "posterior"
            best = fit(
                best.model, responses, "hmc", progress=progress, checkpoint=folder, **sampling
            )
        compute_for_report(best)
        print(best, flush=True)
        if arguments.out is not None:
            _save(selection, best, arguments.out)
    if arguments.out is None:
        print("\nNothing was saved; --out DIR would keep the best fit, the table and a report.")


def _save(selection: Selection, best: Fit, out: Path) -> None:
    fit_path, table_path = out / "fit.nc", out / "selection.csv"
    best.save(fit_path)
    write_csv(selection.table, table_path)
    write_csv(memberships(best), out / "memberships.csv")
    write_report(best, out / "report.html", selection=selection)
    print(
        f"\nWrote {table_path} and {fit_path}, with memberships.csv and report.html beside them. "
        "Open the fit with latentzoo.load."
    )


def _models(arguments: argparse.Namespace) -> list[Model]:
    """Return the grid of models. A flag sets whichever setting has the name of its `dest`."""
    known = {
        key: {field.name for field in fields(kind) if field.init} for key, kind in MODELS.items()
    }
    settings: dict[str, Any] = {
        name: values for name, values in _DEFAULTS.items() if name in known[arguments.model]
    }
    if arguments.model == "transition":  # which has classes and traits only if asked
        settings = {"n_states": settings["n_states"]}
    for name, values in vars(arguments).items():
        families = [key for key in known if name in known[key]]
        if values is None or not families:
            continue
        if arguments.model not in families:
            flag = name.removeprefix("n_").removeprefix("dependent_").replace("_", "-")
            raise ValueError(
                f"--model {arguments.model} takes no --{flag}; --model {families[0]} does."
            )
        settings[name] = values
    for name in settings.keys() & {"pattern", "direct_effects", "attribute_covariates"}:
        settings[name] = dict(settings[name])
    if arguments.attribute_covariates:
        settings["attribute_covariates"] = {
            name: dict(pair.partition(":")[::2] for pair in pairs)
            for name, pairs in arguments.attribute_covariates
        }
    if arguments.pattern and arguments.n_traits is None:
        settings["n_traits"] = len(arguments.pattern)
    if arguments.fixed_membership and arguments.n_states is None:
        del settings["n_states"]
    return grid(MODELS[arguments.model], **settings)


def _responses(arguments: argparse.Namespace) -> Responses:
    missing = [code for text in arguments.missing for code in words(text)]
    source = Source(arguments.file, vars(arguments) | {"missing": missing})
    table = read_table(source, vars(arguments))
    frame = table.frame

    def columns(flag: str) -> list[Any]:
        return [name for text in getattr(arguments, flag) for name in _columns(frame, flag, text)]

    excluded = columns("exclude")
    roles = {role: find_column(frame, getattr(arguments, role)) for role in _ROLES}
    covariates = columns("covariates")
    roles["time"] = _times(frame, arguments.time)
    others = [*roles.values(), *covariates]
    items = columns("items") or [name for name in frame if name not in others]
    return to_responses(
        table,
        source,
        items=[name for name in items if name not in excluded],
        ordinal=_orders(frame, arguments.ordinal),
        nominal=columns("nominal"),
        continuous=columns("continuous"),
        counts=columns("counts"),
        covariates=covariates,
        missing_covariates=arguments.missing_covariates,
        missing=missing,
        weight_kind=arguments.weight_kind,
        item_labels={find_column(frame, name): text for name, text in arguments.item_labels},
        **roles,
    )


def _columns(frame: pd.DataFrame, flag: str, text: str) -> list[Any]:
    """Return the column named `text`, or else the columns that it lists between commas."""
    names = [text] if text in frame else words(text)
    return column_names(frame, f"--{flag}", [find_column(frame, name) for name in names])


def _times(frame: pd.DataFrame, given: list[str]) -> Any:
    """Return the name of one column, or each time's columns."""
    if len(given) < 2:
        return find_column(frame, given[0]) if given else None
    pairs = [text.partition("=")[::2] for text in given]
    if not all(words(names) for _, names in pairs):
        raise ValueError("--time takes one column, or TIME=A,B,... for each of several times.")
    return {as_number(time): _columns(frame, "time", names) for time, names in pairs}


def _orders(frame: pd.DataFrame, given: list[str]) -> dict[Any, Any]:
    """Return each ordinal column's levels, or None where its numbers give the order."""
    orders: dict[Any, Any] = {}
    for text in given:
        names, _, levels = (text, "", "") if text in frame else text.partition("=")
        chosen = _columns(frame, "ordinal", names)
        orders |= dict.fromkeys(chosen, [as_number(level) for level in words(levels)] or None)
    return orders
