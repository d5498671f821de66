"""Free compiled code before a long session runs out of memory mappings.

JAX keeps all that it has compiled, a few hundred mappings for each model. Linux allows a process
65,530 by default, and beyond that XLA fails with "Cannot allocate memory" or crashes.
"""

import time
from pathlib import Path

import jax

_MAPPINGS = Path("/proc/self/maps")
_LIMIT = Path("/proc/sys/vm/max_map_count")
_SECONDS_BETWEEN_COUNTS = 2.0  # counting takes longer than a small fit of a batch

_next_count = 0.0


def free_compiled_code() -> None:
    """Empty JAX's caches if the process has used half of its mappings."""
    global _next_count
    if time.monotonic() < _next_count:
        return
    _next_count = time.monotonic() + _SECONDS_BETWEEN_COUNTS
    try:
        crowded = 2 * _MAPPINGS.read_bytes().count(b"\n") > int(_LIMIT.read_text())
    except OSError:  # not Linux
        return
    if crowded:
        jax.clear_caches()
