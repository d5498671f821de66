"""Fits on disk: one NetCDF file, laid out as docs/file-format.md describes."""

import json
import os
from io import BytesIO
from itertools import count, takewhile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.backend.coding import Params
from latentzoo.data.divided import AbsentRows
from latentzoo.data.files.writing import replacing
from latentzoo.data.items import Item
from latentzoo.data.responses import Responses
from latentzoo.data.weights import Weighting
from latentzoo.inference.estimation import model_as_fitted
from latentzoo.inference.results import labels
from latentzoo.inference.results.by_draw import SAMPLE
from latentzoo.inference.results.descriptions import describe_model, rebuild_model
from latentzoo.inference.results.jsonable import decode, decode_index, encode, encode_index
from latentzoo.inference.results.result import Result
from latentzoo.inference.results.separation import Separation
from latentzoo.models.base import Model

FORMAT = "latentzoo fit"
FORMAT_VERSION = 5

_PLAIN_FIELDS = (
    "method",
    "seed",
    "log_likelihood",
    "log_likelihood_error",
    "bound",
    "converged",
    "pareto_k",
)
_NULLABLE = ["optimum", "hits"]
_NUMBERED = (*SAMPLE, "optimum", "class", "trait", "trait2", "state", "factor")
_ROLES = ("case", "situation", "covariates", "strata", "cluster", "group", "known_class", "time")


def write(fit: Result, path: str | PathLike[str]) -> None:
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {path.parent}.")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder. Name a file in it.")
    tree = _as_tree(fit)
    encoding = {
        node.path: {
            name: {"zlib": True, "fletcher32": True}
            for name, v in node.data_vars.items()
            if v.size and v.ndim
        }
        for node in tree.subtree
    }
    # Write to memory first, since HDF5 crashes Python if it meets a full disk.
    tree.to_netcdf(content := BytesIO(), engine="h5netcdf", encoding=encoding)
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(content.getbuffer())
        file.flush()
        os.fsync(file.fileno())


def read(path: str | PathLike[str], model: Model | None = None) -> dict[str, Any]:
    """Return the fields of a saved `Fit`. `model` supplies any user's code, which is not saved."""
    path = Path(path).expanduser()
    with path.open("rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf") as opened:
                tree = opened.load()
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise ValueError(
                f"{path} is damaged, cut short, or not a saved fit: {error}"
            ) from error
    if tree.attrs.get("format") != FORMAT:
        raise ValueError(f"{path} is a NetCDF file, but not a fit saved by latentzoo.")
    if (version := tree.attrs.get("format_version", 0)) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this latentzoo reads up to version "
            f"{FORMAT_VERSION}. Upgrade latentzoo."
        )
    try:
        return _from_tree(tree, model)
    except (KeyError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged: it lacks or garbles {error}.") from error


def _as_tree(fit: Result) -> xr.DataTree:
    program, responses, sums = fit._program, fit._held_rows, fit._summed_separation
    formula = responses._formula
    totals = sums and {
        "rows": len(fit.responses),
        "empty_rows": fit.responses._n_empty,
        "memberships": [sums.entropy, sums.products.tolist()],
    }
    description = {name: getattr(fit, name) for name in _PLAIN_FIELDS} | {
        "model": describe_model(fit.model, program),
        "from_program": fit._from_program
        and fit._from_program | {"maximum": fit._maximum, "design_effect": fit.design_effect},
        "modes": fit._modes,
        "names": fit._names,
        "options": fit._options,
        "warnings": fit.warnings,
        "items": [
            vars(item) | {"name": encode(item.name), "levels": [*map(encode, item.levels)]}
            for item in responses.items
        ],
        "missing": [
            [encode(name), [*map(encode, codes)]] for name, codes in responses._missing.items()
        ],
        "weight_kind": responses._weighting.kind,
        "wide": encode(responses._wide),
        "other_missing": encode(responses._own_codes),
        "item_labels": encode(responses._labels),
        "file_notes": responses._file_notes,
        "formula": formula and {"text": formula.text, "state": encode(formula.state)},
        "totals": totals,
    }

    def labelled(reported: Params, leading: tuple[str, ...] = ()) -> xr.Dataset:
        # NetCDF supports few types of label, so these become text. The JSON keeps the originals.
        dataset = labels.as_dataset(program, reported, leading)
        users = {
            dim: index
            for dim, index in dataset.indexes.items()
            if dim not in _NUMBERED or index.dtype.kind != "i"
        }
        return dataset.assign_coords(
            {
                dim: np.array([*map(str, index)], object)
                for dim, index in users.items()
                if len(index)
            }
        )

    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "description": json.dumps(description),
    }
    groups = {
        "/": xr.Dataset(attrs=attrs),
        "params": labelled(fit._reported),
        "starts": plain_starts(fit._starts).to_xarray(),
        "data": xr.Dataset(
            {
                "codes": (("row", "item"), responses._codes),
                "weights": ("row", responses._weighting.values),
                "index": ("byte", _as_bytes(responses.index)),
            }
        ),
    }
    if (within := responses._weighting.within) is not None:
        groups["data"]["within_weights"] = "row", within
    for role in filter(responses._roles.__contains__, _ROLES):
        for place, (_, column) in enumerate(responses._given_roles[role].items()):
            name, stored = f"{role}_{place}", _as_bytes(pd.Index(column, tupleize_cols=False))
            groups["data"][name] = f"{name}_byte", stored
    if fit._optima is not None:
        groups["optima"] = labelled(program.report(fit._optima), ("optimum",))
    if fit._draws is not None:
        groups["draws"] = labelled(program.report(fit._draws), SAMPLE)
        groups["sample_stats"] = xr.Dataset({k: (SAMPLE, v) for k, v in fit._sample_stats.items()})
    return xr.DataTree.from_dict(groups)


def _from_tree(tree: xr.DataTree, given: Model | None) -> dict[str, Any]:
    def arrays(group: str) -> dict[str, np.ndarray]:
        return {str(name): values.to_numpy() for name, values in tree[group].data_vars.items()}

    description, data = {"pareto_k": None} | json.loads(tree.attrs["description"]), arrays("data")
    items = [
        Item(**item | {"name": decode(item["name"]), "levels": tuple(map(decode, item["levels"]))})
        for item in description["items"]
    ]
    responses = Responses._restore(
        items,
        data["codes"],
        _from_bytes(data["index"]),
        Weighting(data["weights"], description["weight_kind"], data.get("within_weights")),
        {decode(name): tuple(map(decode, codes)) for name, codes in description["missing"]},
        wide=decode(description.get("wide", ())),
        own_codes=decode(description.get("other_missing")),
    )
    responses._labels = decode(description.get("item_labels")) or {}
    responses._file_notes = description.get("file_notes", [])
    for role in _ROLES:
        names = takewhile(data.__contains__, (f"{role}_{place}" for place in count()))
        if columns := [_from_bytes(data[name]).to_series(responses.index) for name in names]:
            responses._set_role(role, pd.concat(columns, axis=1))
    if formula := description.get("formula"):
        responses._apply_formula(formula["text"], decode(formula["state"]))
    model = rebuild_model(description["model"], given)
    responses = model._counted(responses)
    fitted = model_as_fitted(model, description["method"], description["options"])
    program = fitted._sized(responses)
    sampled, shapes = "draws" in tree, {name: v.shape for name, v in arrays("params").items()}
    if given is not None and shapes != {name: program.full_shape(name) for name in program.dims}:
        raise ValueError(f"{given!r} does not have the parameters of the saved fit, {shapes}.")
    sums = None
    if totals := description.get("totals"):  # the file holds only a subset of the rows
        responses = AbsentRows(responses, totals["rows"], totals["empty_rows"])
        sums = Separation(totals["memberships"][0], np.array(totals["memberships"][1]))
    return {name: description[name] for name in _PLAIN_FIELDS} | {
        "model": model,
        "responses": responses,
        "warnings": tuple(description["warnings"]),
        "_options": description["options"],
        "_summed_separation": sums,
        "_modes": description.get("modes"),
        "_names": description.get("names", {}),
        "_from_program": description.get("from_program"),
        "_estimate": program.recover(arrays("params")),
        "_draws": program.recover(arrays("draws")) if sampled else None,
        "_sample_stats": arrays("sample_stats") if sampled else {},
        "_starts": nullable_starts(arrays("starts")),
        "_optima": program.recover(arrays("optima")) if "optima" in tree else None,
    }


def plain_starts(starts: pd.DataFrame) -> pd.DataFrame:
    """Return the table of starts with -1 for those that reached no optimum."""
    return starts.fillna(dict.fromkeys(_NULLABLE, -1)).astype(dict.fromkeys(_NULLABLE, int))


def nullable_starts(columns: dict[str, np.ndarray]) -> pd.DataFrame:
    starts = pd.DataFrame(columns).rename_axis("start")
    starts[_NULLABLE] = starts[_NULLABLE].astype("Int64").mask(starts[_NULLABLE] < 0)
    return starts


def _as_bytes(index: pd.Index) -> np.ndarray:
    return np.frombuffer(json.dumps(encode_index(index)).encode(), np.uint8)


def _from_bytes(stored: np.ndarray) -> pd.Index:
    return decode_index(json.loads(stored.tobytes()))
