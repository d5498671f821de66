"""Run a traced JAX function without compiling it, by one NumPy call for each of its operations.

XLA takes a second or more to compile a model, which is longer than a small fit takes this way.
JAX still traces the function and its gradients, so it is the same one either way.
"""

import os
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial, wraps
from inspect import signature
from operator import itemgetter
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from latentzoo.backend import primitives

IS_TESTED = jax.__version_info__ < (0, 13)
"""Whether our test suite has compared every operation with this version of JAX."""

_SWITCHED_OFF = Event()
switch_off = _SWITCHED_OFF.set

_CALLS = {
    **dict.fromkeys(["jit", "remat2"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
}
_INDEXED = ("gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice")
_OF_INDEXING = {
    *("dimension_numbers", "slice_sizes", "mode", "fill_value"),
    *("indices_are_sorted", "unique_indices", "update_consts"),
}
_IDENTITIES = ("copy", "stop_gradient", "optimization_barrier")
_HINTS = ("weak_type", "precision", "accuracy", "unroll", "sharding", "out_sharding")
_LONGEST_SCAN = 64


class _Unknown(NamedTuple):
    """An array that depends on the arguments. Its `shape` has a last dimension for the batch, as in
    `primitives`. That dimension, and any other that only repeats the values, has length 1."""

    number: int
    shape: tuple[int, ...]


_Value = _Unknown | np.ndarray


class Interpreter:
    """A function as a flat list of NumPy calls, with constant, repeated and unused calls removed.
    It takes and returns the leaves of pytrees, each with a last dimension for a batch of runs.

    Raises:
        NotImplementedError: If the results need an operation that is not among the `primitives`.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        traced = jax.jit(function).trace(*examples)
        closed = traced.lojax.jaxpr
        if closed.effects:  # such as printing
            raise NotImplementedError
        self.structure: Any = jax.tree.structure(traced.out_info)
        self._values: list[Any] = []  # None for the unknowns
        self._steps: list[Any] = []
        self._seen: dict[Hashable, Any] = {}
        with np.errstate(all="ignore"):
            found = self._inline(closed, [self._unknown(aval.shape) for aval in closed.in_avals])
        self._outputs = [*map(self._number, self._expanded(found, closed.out_avals))]
        needed, steps = set(self._outputs), []
        for function, inputs, output in reversed(self._steps):
            if output in needed:
                if isinstance(function, NotImplementedError):
                    raise function
                steps.append((function, inputs, output, tuple(set(inputs) - needed)))
                needed.update(inputs)
        self._values = [value if at in needed else None for at, value in enumerate(self._values)]
        self._steps, self._seen = steps[::-1], {}

    def __call__(self, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        values = [*arguments, *self._values[len(arguments) :]]
        with np.errstate(all="ignore"):
            for function, inputs, output, spent in self._steps:
                values[output] = function(*[values[at] for at in inputs])
                for at in spent:
                    values[at] = None
        return [values[at] for at in self._outputs]

    def _inline(self, called: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr, constants = getattr(called, "jaxpr", called), getattr(called, "consts", ())
        given = [*(np.asarray(value)[..., None] for value in constants), *arguments]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Any) -> _Value:
            if isinstance(atom, Literal):
                return np.asarray(atom.val, _avals([atom])[0].dtype)[..., None]
            return known[atom]

        for step in jaxpr.eqns:
            try:
                results = self._apply(step, [*map(read, step.invars)])
            except NotImplementedError as error:  # which matters only if a result is used
                results = [self._unknown(aval.shape) for aval in _avals(step.outvars)]
                self._steps += [(error, [], self._number(result)) for result in results]
            known.update(zip(step.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _apply(self, step: Any, operands: list[_Value]) -> list[_Value]:
        if (name := step.primitive.name) in _IDENTITIES:
            return operands
        if name in _CALLS:
            return self._inline(step.params[_CALLS[name]], operands)
        if name == "scan":
            return self._unrolled(step, self._expanded(operands, _avals(step.invars)))
        key = name, *step.params.items(), *_avals(step.invars), *map(_identity, operands)
        if key not in self._seen:
            self._seen[key] = self._primitive(step, operands), operands
        return self._seen[key][0]

    def _primitive(self, step: Any, operands: list[_Value]) -> list[_Value]:
        name, shapes = step.primitive.name, [aval.shape for aval in _avals(step.outvars)]
        params = {n: v for n, v in step.params.items() if v is not None and n not in _HINTS}
        if name == "broadcast_in_dim":
            lengths = dict(zip(params["broadcast_dimensions"], operands[0].shape, strict=False))
            shape = tuple(lengths.get(axis, 1) for axis in range(len(shapes[0])))
            return [self._step(lambda x: x.reshape(*shape, x.shape[-1]), operands, shape)]
        if name in primitives.ELEMENTWISE:
            shapes = [np.broadcast_shapes(*(array.shape for array in operands))[:-1]]
        else:
            operands = self._expanded(operands, _avals(step.invars))
        if name in _INDEXED:
            # A plain scatter with a function, `update_jaxpr`, is what `x.at[i].apply(f)` makes.
            unknown = params.keys() - _OF_INDEXING
            if unknown and (name, unknown) != ("scatter-add", {"update_jaxpr"}):
                raise NotImplementedError(name)
            return [self._indexed(step, *operands)]
        function = primitives.ELEMENTWISE.get(name) or primitives.OTHERS.get(name)
        if function is None or not _takes(function, *params):
            raise NotImplementedError(name)
        function = partial(function, **params) if params else function
        if step.primitive.multiple_results:
            each = (partial(_one_of, function, at) for at in range(len(shapes)))
            return [
                self._step(picker, operands, shape)
                for picker, shape in zip(each, shapes, strict=True)
            ]
        return [self._step(function, operands, shapes[0])]

    def _indexed(self, step: Any, array: _Value, *others: _Value) -> _Value:
        """Interpret a gather or a scatter. Constant indices, the usual case, are resolved once."""
        name, params, shape = step.primitive.name, step.params, array.shape[:-1]
        if name.startswith("dynamic"):
            n_updates, axes = len(others) - len(shape), range(len(shape))
            updates, numbers, clip = others[:n_updates], (axes, (), axes, (), ()), True
            stack = partial(primitives.OTHERS["stack"], axis=0)
            indices = self._step(stack, others[n_updates:], (len(shape),))
        else:
            (indices, *updates), numbers = others, params["dimension_numbers"]  # type: ignore[assignment]
            clip = params["mode"].name == "CLIP" or (
                params["mode"].name == "PROMISE_IN_BOUNDS" and not updates
            )
        if updates:
            lengths, flat = (
                (updates[0].shape[axis] for axis in numbers[0]),
                (*numbers[1], *numbers[3]),
            )
            sizes = [1 if axis in flat else next(lengths) for axis in range(len(shape))]
            function = partial(primitives.scatter, add=name == "scatter-add")
        else:
            sizes = params["slice_sizes"]
            function = partial(primitives.gather, fill=None if clip else params["fill_value"])
        find = partial(
            primitives.gathered_places, shape=shape, numbers=numbers, sizes=sizes, clip=clip
        )
        operands = [array, self._step(find, [indices], ()), *updates]
        return self._step(function, operands, step.outvars[0].aval.shape)

    def _unrolled(self, step: Any, operands: list[_Value]) -> list[_Value]:
        """Unroll a scan. Its scanned inputs and outputs have one more dimension than a step's."""
        body, length = step.params["jaxpr"], step.params["length"]
        if not 0 < length <= _LONGEST_SCAN:
            raise NotImplementedError("scan")
        n_kept, n_carried = (
            sum(outer.ndim == inner.ndim for outer, inner in zip(_avals(atoms), avals, strict=True))
            for atoms, avals in ((step.invars, body.in_avals), (step.outvars, body.out_avals))
        )
        kept, along, rows = operands[:n_kept], operands[n_kept:], {}
        for at in range(length)[:: -1 if step.params["reverse"] else 1]:
            sliced = [self._step(itemgetter(at), [whole], whole.shape[1:-1]) for whole in along]
            results = self._inline(body, kept + sliced)
            kept = kept[: n_kept - n_carried] + results[:n_carried]
            rows[at] = self._expanded(results[n_carried:], body.out_avals[n_carried:])
        stack = partial(primitives.OTHERS["stack"], axis=0)
        columns = zip(*(rows[at] for at in range(length)), strict=True)
        stacked = [self._step(stack, column, (length, *column[0].shape[:-1])) for column in columns]
        return kept[n_kept - n_carried :] + stacked

    def _expanded(self, values: Sequence[_Value], avals: Sequence[Any]) -> list[_Value]:
        return [
            value
            if value.shape[:-1] == aval.shape
            else self._step(partial(_filled, aval.shape), [value], aval.shape)
            for value, aval in zip(values, avals, strict=True)
        ]

    def _step(self, function: Callable, operands: Sequence[_Value], shape: tuple) -> _Value:
        if all(isinstance(array, np.ndarray) for array in operands):
            return function(*operands)
        inputs = [*map(self._number, operands)]
        self._steps.append((function, inputs, (result := self._unknown(shape)).number))
        return result

    def _unknown(self, shape: tuple[int, ...]) -> _Unknown:
        self._values.append(None)
        return _Unknown(len(self._values) - 1, (*shape, 1))

    def _number(self, value: _Value) -> int:
        if isinstance(value, _Unknown):
            return value.number
        self._values.append(value)
        return len(self._values) - 1


def interpreter_of(function: Callable, static: tuple, *examples: Any) -> Interpreter | None:
    """Return an interpreter of `function(*static, *arguments)`, for arguments like the `examples`,
    or None if it has to be compiled."""
    if _SWITCHED_OFF.is_set() or os.environ.get("LATENTZOO_INTERPRETER") == "0":
        return None
    leaves, structure = jax.tree.flatten(examples)
    if not jax.config.jax_enable_x64 or not all(map(_is_at_hand, leaves)):
        return None
    # Take no lock here: JAX can make a thread wait for another's trace, which could then deadlock.
    return _interpreter(function, static, structure, tuple(map(jax.typeof, leaves)))


def interpreted(function: Callable[..., Any], n_static: int = 1) -> Callable[..., Any]:
    """Use this in place of `jax.jit` for a function that takes longer to compile than to run."""
    compiled = jax.jit(function, static_argnums=range(n_static))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        static, dynamic = arguments[:n_static], arguments[n_static:]
        if (interpreter := interpreter_of(function, static, *dynamic)) is None:
            return compiled(*arguments)
        found = interpreter([np.asarray(leaf)[..., None] for leaf in jax.tree.leaves(dynamic)])
        return interpreter.structure.unflatten([leaf[..., 0].copy() for leaf in found])

    return call


@lru_cache(maxsize=512)
def _interpreter(function: Callable, static: tuple, structure: Any, avals: tuple) -> Any:
    try:
        return Interpreter(partial(function, *static), *structure.unflatten(avals))
    except (NotImplementedError, TypeError):  # TypeError: NumPy lacks a dtype, as of random keys
        return None


@lru_cache
def _takes(function: Callable, *names: str) -> bool:
    """Return whether `function` takes all of a primitive's parameters. An unknown parameter might
    change the primitive's meaning."""
    return not names or (
        not isinstance(function, np.ufunc) and set(names) <= signature(function).parameters.keys()
    )


def _is_at_hand(leaf: Any) -> bool:
    return not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)


def _identity(value: _Value) -> Hashable:
    if isinstance(value, _Unknown):
        return value
    return (value.shape, value.tobytes()) if value.size < 256 else id(value)


def _avals(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval for atom in atoms]


def _filled(shape: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    return np.full((*shape, values.shape[-1]), values)


def _one_of(function: Callable[..., Sequence[Any]], place: int, *operands: np.ndarray) -> Any:
    return function(*operands)[place]
