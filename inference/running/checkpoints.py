"""Checkpoints. Work is deterministic, so it resumes by running again and skipping what is saved.

Each piece of work is saved in a `Slot`, named by its place in the order of calls and by its inputs.
A slot holds the result or, until then, the latest state and a folder with the slots of its parts.

A GPU does not repeat its results to the last bit. So a slot's name depends only roughly on
floating-point inputs, and any value needed to interpret a saved state must be saved too.
"""

import hashlib
import json
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from importlib.metadata import version
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile

import jax
import numpy as np

from latentzoo.data.files.writing import replacing
from latentzoo.inference.running.processes import all_agree, is_leader
from latentzoo.inference.running.threads import setting

T = TypeVar("T")

Record = Any
"""Arrays, numbers, text and None, in lists and dicts with text keys. Tuples load as lists."""

MANIFEST = "checkpoint.json"

_INTERVAL = 2.0  # seconds between saved states
_ARRAY = "$array"


# The current slot's folder, and a counter that numbers the slots within it.
_CURRENT = ContextVar[tuple[Path | None, Iterator[int]]]("current", default=(None, count()))


class Slot:
    """The place on disk where one piece of work is saved. Without a `path`, nothing is saved."""

    def __init__(self, path: Path | None = None) -> None:
        self.path, self._due = path, time.monotonic() + _INTERVAL

    def remember(self, compute: Callable[[], Record]) -> Record:
        """Return the saved result. If there is none, call `compute` and save its result."""
        if (result := self.result()) is None:
            result = self.run(compute)
            self.finish(result)
        return result

    def run(self, compute: Callable[[], T]) -> T:
        """Call `compute`, with its parts saved in slots within this one, numbered from 0."""
        with setting(_CURRENT, (self.path, count())):
            return compute()

    def result(self) -> Record:
        return self.path and _read(self.path.with_suffix(".npz"))

    def finish(self, result: Record) -> None:
        if self.path is not None:
            all_agree()  # another process may still be reading the parts
            if is_leader():
                _write(self.path.with_suffix(".npz"), result)
                shutil.rmtree(self.path, ignore_errors=True)

    def state(self) -> Record:
        return self.path and _read(self.path / "state.npz")

    def offer(self, state: Callable[[], Record]) -> None:
        """Save the state of a loop every few seconds; less often if that takes long."""
        if self.path is not None and (started := time.monotonic()) > self._due and is_leader():
            _write(self.path / "state.npz", state())
            self._due = time.monotonic() + max(_INTERVAL, 20 * (time.monotonic() - started))


def next_slot(inputs: Any = None) -> Slot:
    """Return the slot for the next part of the current work, which starts from these `inputs`."""
    folder, numbers = _CURRENT.get()
    return Slot(folder and folder / f"part-{next(numbers)}-{_rough_digest(inputs)[:12]}")


def remember(compute: Callable[[], Record]) -> Record:
    """Return `compute()`, saved in or read from the next slot of any current checkpoint."""
    return next_slot().remember(compute)


def open_checkpoint(directory: str | PathLike[str], description: dict[str, str]) -> Slot:
    """Create or reopen a checkpoint. Raise an error if it was made for another `description`."""
    path = Path(directory).expanduser().resolve()
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"checkpoint= takes a folder, and {path} is a file.")
    manifest, wanted = path / MANIFEST, description | {"latentzoo version": version("latentzoo")}
    if is_leader() and not manifest.exists():
        path.mkdir(parents=True, exist_ok=True)
        with replacing(manifest) as scratch:
            scratch.write_text(json.dumps(wanted, indent=1))
    all_agree()
    if not all_agree(manifest.exists()):
        raise ValueError(f"The checkpoint {path} must be on a disk that all processes share.")
    try:
        found = dict(json.loads(manifest.read_text()))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{manifest} is damaged. Delete the folder, or name another.") from error
    if changed := [name for name in wanted if found.get(name) != wanted[name]]:
        details = [
            name if name == "data" else f"{name} ({found.get(name)!s:.80}, now {wanted[name]:.80})"
            for name in changed[: 1 if "work" in changed else None]
        ]
        raise ValueError(
            f"The checkpoint in {path} was made from other data or settings. It differs in: "
            f"{'; '.join(details)}. Name another folder, or delete this one to start again."
        )
    (work := path / f"work-{digest(wanted)[:12]}").mkdir(exist_ok=True)
    return Slot(work)


def digest(tree: Any) -> str:
    """Return a fingerprint of arrays and plain values, which is the same in every process."""
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray):
            hasher.update(f"{leaf.dtype}{leaf.shape}".encode())
            hasher.update(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
        else:
            hasher.update(repr(leaf.item() if isinstance(leaf, np.generic) else leaf).encode())
    return hasher.hexdigest()


def _rough_digest(tree: Any) -> str:
    """Return a fingerprint that ignores small changes in floats. Of float arrays, it uses only the
    shapes and the sum of all absolute values, to two significant digits."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    size = sum(np.abs(leaf[np.isfinite(leaf)]).sum() for leaf in leaves if leaf.dtype.kind == "f")
    return digest(
        [f"{size:.1e}", *(leaf.shape if leaf.dtype.kind == "f" else leaf for leaf in leaves)]
    )


def _write(path: Path, record: Record) -> None:
    arrays: dict[str, Any] = {}

    def set_aside(value: np.ndarray | np.generic) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays[name := f"array{len(arrays)}"] = value
        return {_ARRAY: name}

    layout = np.frombuffer(json.dumps(record, default=set_aside).encode(), np.uint8)
    # The folder is deleted when its work is done, perhaps by another run of the same work.
    with suppress(FileNotFoundError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez(file, layout=layout, **arrays)


def _read(path: Path) -> Record:
    """Read a record. An absent or damaged file gives None, so that its work is done again."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return json.loads(
                arrays["layout"].tobytes(),
                object_hook=lambda entry: arrays[entry[_ARRAY]] if _ARRAY in entry else entry,
            )
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        return None
