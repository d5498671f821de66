"""JAX's primitive operations in NumPy, with XLA's meaning.

Each function takes a primitive's operands, and its parameters by name. Every array has an extra
last dimension for a batch of runs, which has length 1 if the runs share the array.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from math import prod
from typing import Any

import numpy as np
from scipy import special

Shape = Sequence[int]


def _divide(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return x / y if x.dtype.kind == "f" else (x - np.fmod(x, y)) // y


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


def _power(x: np.ndarray, *, y: int) -> np.ndarray:
    return x * x * x if y == 3 else x**y if y >= 0 else 1 / x**-y


def _round(x: np.ndarray, *, rounding_method: Any) -> np.ndarray:
    if rounding_method.name == "TO_NEAREST_EVEN":
        return np.rint(x)
    return np.trunc(x + np.copysign(np.nextafter(0.5, 0), x))


def _polynomial(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    return reduce(lambda total, term: total * x + term, coefficients[::-1], np.zeros_like(x))


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "add", "ceil", "floor", "sign", "sqrt")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "square", "pow")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "asinh", "atanh")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "digamma")},
    **{name: getattr(np, f"bitwise_{name}") for name in ("and", "or", "not", "xor")},
    **{"eq": np.equal, "lt": np.less, "le": np.less_equal, "max": np.maximum, "rem": np.fmod},
    **{"ne": np.not_equal, "gt": np.greater, "ge": np.greater_equal, "min": np.minimum},
    **{"add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative},
    **{"logistic": special.expit, "erf_inv": special.erfinv},
    "lgamma": lambda x: special.gammaln(np.where(x == -np.inf, 0, x)),  # infinite, as at 0
    "is_finite": np.isfinite,
    "div": _divide,
    "select_n": _select,
    "round": _round,
    "polynomial": _polynomial,
    "integer_pow": _power,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "convert_element_type": lambda x, *, new_dtype: x.astype(new_dtype, copy=False),
}
"""The elementwise primitives, whose operands need only broadcast against each other."""


def _reduce(operation: np.ufunc, x: np.ndarray, *, axes: Shape) -> np.ndarray:
    return operation.reduce(x, tuple(axes), x.dtype)


def _cumulate(operation: np.ufunc, x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
    order = (slice(None),) * axis + (slice(None, None, -1 if reverse else 1),)
    return operation.accumulate(x[order], axis, x.dtype)[order]


def _dot(
    x: np.ndarray, y: np.ndarray, *, dimension_numbers: Any, preferred_element_type: Any = None
) -> np.ndarray:
    x_order, x_shape, y_order, y_shape, shape, order = _dot_layout(
        x.shape, y.shape, dimension_numbers
    )
    x, y = x.transpose(x_order).reshape(x_shape), y.transpose(y_order).reshape(y_shape)
    product = np.multiply if x_shape[-1] == 1 else np.matmul
    return product(x, y, dtype=preferred_element_type).reshape(shape).transpose(order)


@lru_cache(maxsize=4096)
def _dot_layout(x: Shape, y: Shape, numbers: Any) -> tuple[Shape, ...]:
    """Return the transpositions and shapes that turn a `dot_general` into a matrix product, and
    those that restore its result. If the runs share `y`, they become further rows of `x`."""
    (x_summed, y_summed), (x_batch, y_batch) = numbers
    x_own = [axis for axis in range(len(x) - 1) if axis not in (*x_summed, *x_batch)]
    y_own = [axis for axis in range(len(y) - 1) if axis not in (*y_summed, *y_batch)]
    batch, rows, inner = ([x[axis] for axis in axes] for axes in (x_batch, x_own, x_summed))
    columns = [y[axis] for axis in y_own]
    x_shape = (1, x[-1] * prod(rows)) if y[-1] == 1 else (x[-1], prod(rows))
    shape = *batch, max(x[-1], y[-1]), *rows, *columns
    return (
        (*x_batch, -1, *x_own, *x_summed),
        (*batch, *x_shape, prod(inner)),
        (*y_batch, -1, *y_summed, *y_own),
        (*batch, y[-1], prod(inner), prod(columns)),
        shape,
        (*range(len(batch)), *range(len(batch) + 1, len(shape)), len(batch)),
    )


def _pad(x: np.ndarray, value: np.ndarray, *, padding_config: Any) -> np.ndarray:
    shape, places, kept = _pad_layout(x.shape[:-1], padding_config)
    padded = np.empty((*shape, max(x.shape[-1], value.size)), x.dtype)
    padded[...], padded[places] = value, x
    return padded[kept]


@lru_cache(maxsize=4096)
def _pad_layout(sizes: Shape, padding: Any) -> tuple[Shape, tuple[slice, ...], tuple[slice, ...]]:
    shape, places, kept = [], [], []
    for size, (low, high, between) in zip(sizes, padding, strict=True):
        span = max(size + (size - 1) * between, 0)
        shape.append(max(low, 0) + span + max(high, 0))
        places.append(slice(max(low, 0), max(low, 0) + span, between + 1))
        kept.append(slice(max(-low, 0), shape[-1] + min(high, 0)))
    return shape, tuple(places), tuple(kept)


def _concatenate(*parts: np.ndarray, dimension: int) -> np.ndarray:
    n_runs = max(part.shape[-1] for part in parts)
    whole = [part if part.shape[-1] == n_runs else part.repeat(n_runs, -1) for part in parts]
    return np.concatenate(whole, dimension)


def _stack(*parts: np.ndarray, axis: int) -> np.ndarray:
    return _concatenate(*(part[(slice(None),) * axis + (None,)] for part in parts), dimension=axis)


def _split(x: np.ndarray, *, sizes: Shape, axis: int) -> list[np.ndarray]:
    before, end = (slice(None),) * axis, 0
    return [x[(*before, slice(end, end := end + size))] for size in sizes]


def _iota(*, dtype: Any, shape: Shape, dimension: int) -> np.ndarray:
    return np.indices((*shape, 1), dtype, sparse=True)[dimension] + np.zeros((*shape, 1), dtype)


def _cholesky(x: np.ndarray) -> np.ndarray:
    """Return Cholesky factors, computed column by column so that a matrix that is not positive
    definite does not spoil the others."""
    factor = np.zeros_like(x)
    for k in range(x.shape[-2]):
        known = (factor[..., k:, :k, :] * factor[..., k : k + 1, :k, :]).sum(-2)
        column = x[..., k:, k, :] - known
        factor[..., k:, k, :] = column / np.sqrt(column[..., :1, :])
    return np.where(np.isnan(factor).any((-3, -2), keepdims=True), np.nan, factor)


def _triangular_solve(
    a: np.ndarray,
    b: np.ndarray,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> np.ndarray:
    if transpose_a == left_side:
        a, lower = a.swapaxes(-3, -2), not lower
    x = (b if left_side else b.swapaxes(-3, -2)) * np.ones(a.shape[-1], b.dtype)
    for k in range(a.shape[-2])[:: 1 if lower else -1]:
        row, rest = slice(k, k + 1), slice(k + 1, None) if lower else slice(k)
        x[..., row, :, :] /= 1 if unit_diagonal else a[..., row, row, :]
        x[..., rest, :, :] -= a[..., rest, row, :] * x[..., row, :, :]
    return x if left_side else x.swapaxes(-3, -2)


OTHERS: dict[str, Callable[..., Any]] = {
    "reduce_sum": partial(_reduce, np.add),
    "reduce_prod": partial(_reduce, np.multiply),
    "reduce_max": partial(_reduce, np.maximum),
    "reduce_min": partial(_reduce, np.minimum),
    "reduce_and": partial(_reduce, np.bitwise_and),
    "reduce_or": partial(_reduce, np.bitwise_or),
    "cumsum": partial(_cumulate, np.add),
    "cumprod": partial(_cumulate, np.multiply),
    "argmax": lambda x, *, axes, index_dtype: x.argmax(*axes).astype(index_dtype),
    "argmin": lambda x, *, axes, index_dtype: x.argmin(*axes).astype(index_dtype),
    "dot_general": _dot,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "iota": _iota,
    "pad": _pad,
    "concatenate": _concatenate,
    "stack": _stack,
    "split": _split,
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "reshape": lambda x, *, new_sizes: x.reshape(*new_sizes, x.shape[-1]),
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, *, permutation: x.transpose(*permutation, -1),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "tile": lambda x, *, reps: np.tile(x, (*reps, 1)),
    "slice": lambda x, *, start_indices, limit_indices, strides=(): x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
}


def gathered_places(
    indices: np.ndarray, shape: Shape, numbers: Sequence[Shape], sizes: Shape, clip: bool
) -> np.ndarray:
    """Return the flat places that a gather reads, or a scatter writes, in an array of this `shape`.

    It takes windows of these `sizes`, as XLA's dimension `numbers` say. A window that is out of
    bounds is moved inside if `clip` is true, and otherwise gets the index just past the end.
    """
    offset_axes, collapsed, indexed, batched, batched_indices = numbers
    strides = [prod(shape[axis + 1 :]) for axis in range(len(shape))]
    indices = indices.astype(int).mT
    starts = indices.clip(0, np.array([shape[axis] - sizes[axis] for axis in indexed], int))
    places = starts @ np.array([strides[axis] for axis in indexed], int)
    for axis, among in zip(batched, batched_indices, strict=True):
        places = places + strides[axis] * np.indices(places.shape, sparse=True)[among]
    if not clip:
        places = np.where((starts == indices).all(-1), places, prod(shape))
    for axis in range(len(shape)):
        if axis not in (*collapsed, *batched):
            places = places[..., None, :] + strides[axis] * np.arange(sizes[axis])[:, None]
    places = np.moveaxis(places, range(indices.ndim - 2, places.ndim - 1), offset_axes)
    return np.minimum(places, prod(shape), order="C")


def gather(x: np.ndarray, places: np.ndarray, *, fill: Any) -> np.ndarray:
    flat = x.reshape(-1, x.shape[-1])
    if fill is not None:
        flat = np.vstack([flat, np.full(x.shape[-1], fill, x.dtype)])
    if places.shape[-1] == 1:
        return flat.take(places[..., 0], 0)
    return flat[places, np.arange(x.shape[-1])]


def scatter(x: np.ndarray, places: np.ndarray, updates: np.ndarray, *, add: bool) -> np.ndarray:
    n_runs = max(x.shape[-1], places.shape[-1], updates.shape[-1])
    flat = np.zeros((x.size // x.shape[-1] + 1) * n_runs, x.dtype)
    result = flat[:-n_runs].reshape(*x.shape[:-1], n_runs)
    result[...] = x
    updates = updates if updates.shape[-1] == n_runs else updates.repeat(n_runs, -1)
    places = places * n_runs + np.arange(n_runs)
    (np.add.at if add else np.put)(flat, places.ravel(), updates.ravel())
    return result
