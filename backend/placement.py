"""Where the rows of a computation live, and in which precision."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")

AXIS = "rows"
"""The name of the device mesh's axis, along which the rows are sharded."""

_NARROWER: dict[Any, Any] = {np.dtype("float64"): np.float32, np.dtype("int64"): np.int32}


@dataclass(frozen=True)
class Placement:
    devices: tuple[Any, ...] = ()  # those that share the rows; empty means JAX's default
    narrow: bool = False  # whether the work on each row is in float32
    memory: float = 1e9  # the bytes that a batch may take
    halvings: int = 0  # how often `breadth` was halved after the device ran out of memory
    tables: int = 1  # the most tables of a batch that are run together

    @property
    def parts(self) -> int:
        return max(1, len(self.devices))

    @property
    def spans_processes(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    @property
    def local(self) -> "Placement":
        """Return the placement with this process's devices alone."""
        own = tuple(d for d in self.devices if d.process_index == jax.process_index())
        return replace(self, devices=own)

    @property
    def home(self) -> Any:
        """Return this process's device for whatever is not divided, or None for the default."""
        return next(iter(self.local.devices), None)

    @property
    def breadth(self) -> int:
        """Return how many times larger a call should be than on a CPU."""
        platform = self.devices[0].platform if self.devices else jax.default_backend()
        return max(1, breadth_of(platform) >> self.halvings)

    @property
    def is_accelerator(self) -> bool:
        """Return whether calls should be few and large."""
        return self.breadth > 1

    @property
    def is_one_cpu(self) -> bool:
        """Return whether the rows are on one CPU device in float64, so that NumPy can be used."""
        return self.parts == self.breadth == 1 and not (self.narrow or self.halvings)

    def place(self, tree: T, axis: int = 0) -> T:
        """Send data to the devices in the chosen precision, sharded along the `axis`."""
        arrays = jax.tree.map(np.asarray, tree)
        return self._send(narrowed(arrays) if self.narrow else arrays, *[None] * axis, AXIS)

    def copy(self, tree: T) -> T:
        """Give every device a whole copy, in its present precision."""
        return self._send(jax.tree.map(np.asarray, tree))

    def join(self, tree: T) -> T:
        """Make one array of those that each process has placed on its `local` devices."""

        def joined(part: jax.Array) -> jax.Array:
            shards = [shard.data for shard in part.addressable_shards]
            shape = (len(shards[0]) * self.parts, *part.shape[1:])
            return jax.make_array_from_single_device_arrays(shape, self._sharding(AXIS), shards)

        return jax.tree.map(joined, tree) if self.spans_processes else tree

    def _send(self, tree: T, *axes: str | None) -> T:
        if self.parts == 1:
            return jax.device_put(tree)
        sharding = self._sharding(*axes)
        return jax.tree.map(
            lambda whole: jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__),
            tree,
        )

    def _sharding(self, *axes: str | None) -> NamedSharding:
        mesh = Mesh(np.array(self.devices), (AXIS,), axis_types=(AxisType.Auto,))
        return NamedSharding(mesh, PartitionSpec(*axes))


PLACEMENT = ContextVar("placement", default=Placement())  # noqa: B039


def breadth_of(platform: str) -> int:
    """Return how many times larger a call should be on this `platform` than on a CPU."""
    return 1 if platform == "cpu" else 64


def rounding() -> float:
    """Return the relative error that the chosen precision adds to a float64 log-likelihood."""
    return 1e-6 if PLACEMENT.get().narrow else 0.0


def fetch(values: Any) -> np.ndarray:
    """Return the whole of an array, even if other processes hold parts of it."""
    if getattr(values, "is_fully_addressable", True) or values.is_fully_replicated:
        return np.asarray(values)
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(values, tiled=True)


def narrowed(tree: T) -> T:
    """Cast every array of 64 bits to 32."""
    return jax.tree.map(lambda leaf: leaf.astype(_NARROWER.get(leaf.dtype, leaf.dtype)), tree)


def widened(tree: T) -> T:
    """Cast every float32 array to JAX's current precision."""
    return jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype == "float32" else leaf, tree)


def is_narrow(data: jax.Array) -> bool:
    """Return whether traced `data` are in float32 while the computation around them is not."""
    return data.dtype == np.float32 and bool(jax.config.jax_enable_x64)


def with_full_products(function: Callable[..., T]) -> Callable[..., T]:
    """Make a GPU multiply float32 matrices in full, and not with ten bits of each number (TF32)."""

    @wraps(function)
    def wrapped(*arguments: Any, **named: Any) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **named)

    return wrapped


def in_float32(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function so that it works in float32 within compiled float64 code."""

    def wrapped(*arguments: Any) -> T:
        arguments = narrowed(arguments)
        with jax.enable_x64(False):
            results = jax.jit(with_full_products(function))(*arguments)
        return widened(results)

    return wrapped
