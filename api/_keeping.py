"""What the command line keeps between runs: compiled code, and the work of an unfinished search."""

import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import jax

from latentzoo.data.messages import warn
from latentzoo.inference.running.checkpoints import MANIFEST, digest

_MOST_CACHE_BYTES = 500e6


def enable_compilation_cache() -> None:
    """Switch on JAX's persistent cache, unless the user has set it up or turned it off."""
    config, folder = jax.config, _user_cache() / "compiled"
    if config.jax_compilation_cache_dir or not config.jax_enable_compilation_cache:
        return
    if _is_writable(folder):
        _trim(folder)
        config.update("jax_compilation_cache_dir", str(folder))
        config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # An entry truncated by a killed process is harmless, since it is simply compiled again.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


@contextmanager
def checkpoint_for(work: Any, named: Path | None, out: Path | None) -> Iterator[Path | None]:
    """Yield the `named` checkpoint folder, or else one for this `work` that is deleted once the
    work is done. Yield None if that one cannot be written."""
    parent = _user_cache() / "checkpoints" if out is None else out / "checkpoints"
    folder = named or parent / digest([work, version("latentzoo")])[:16]
    if (folder / MANIFEST).is_file():
        print(f"Found the checkpoint {folder}.", file=sys.stderr)
    if named is not None:
        yield named
    elif not _is_writable(folder):
        warn(f"There is no checkpoint, as {parent} cannot be written. Name one with --checkpoint.")
        yield None
    else:
        try:
            yield folder
        except (ValueError, TypeError, FloatingPointError):  # these would only happen again
            _remove(folder)
            raise
        _remove(folder)


def _trim(folder: Path) -> None:
    """Delete the files that were written first, until the rest are within the limit."""
    with suppress(OSError):  # another run may be trimming it too
        left = _MOST_CACHE_BYTES
        for path in sorted(folder.iterdir(), key=lambda file: -file.stat().st_mtime):
            if (left := left - path.stat().st_size) < 0:
                path.unlink()


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):  # it may hold other checkpoints
        folder.parent.rmdir()


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _user_cache() -> Path:
    import pooch

    return Path(pooch.os_cache("latentzoo"))
