"""The interpreter against XLA, primitive by primitive."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from jax.scipy.linalg import solve_triangular

from latentzoo.backend import primitives
from latentzoo.backend.interpreter import Interpreter, interpreted

pytestmark = pytest.mark.usefixtures("float64")

UNARY = [
    *(lax.abs, lax.ceil, lax.floor, lax.sign, lax.sqrt, lax.rsqrt, lax.square, lax.neg),
    *(lax.exp, lax.expm1, lax.log, lax.log1p, lax.logistic, lax.is_finite),
    *(lax.sin, lax.cos, lax.tan, lax.asin, lax.acos, lax.atan),
    *(lax.sinh, lax.cosh, lax.tanh, lax.asinh, lax.atanh),
    *(lax.erf, lax.erfc, lax.erf_inv, lax.lgamma, lax.digamma),
]
BINARY = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min]
COMPARISONS = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge]


def elementwise(x, y, i):
    whole = (10 * x).astype(int), 2 * (5 * y).astype(int) + 1
    flags = x > 0, y > 0
    return (
        [f(x) for f in UNARY],
        [f(*own) for f in BINARY + COMPARISONS for own in ((x, y), whole)],
        [f(*flags) for f in (lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor)],
        [~flags[0], x**2, x**3, x**-2, whole[0] ** 4, abs(x) ** y, lax.atan2(x, y)],
        [f(own) for f in (lax.round, jnp.round) for own in (x, whole[0] / 2)],
        getattr(lax, "polynomial", lambda x, _: x)(x, [1.0, y, 2.0]),
        [lax.clamp(-0.3, x, y), lax.select_n(abs(whole[0]) % 3, x, y, x * y)],
        [lax.max(jnp.log(x), y), jax.grad(lambda v: (jnp.arcsin(v / 9) + jnp.tanh(v)).sum())(x)],
    )


def reductions(x, y, i):
    return (
        [f(x, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (0, (0, 2), None)],
        [f(x > -1, 1) for f in (jnp.all, jnp.any, jnp.sum)],
        [f(x, axis) for f in (jnp.argmax, jnp.argmin, jnp.cumsum, jnp.cumprod) for axis in (0, 2)],
        [lax.cumsum(x, 1, reverse=True), jnp.broadcast_to(x[0, 0, 0], (3, 2)).sum(0)],
    )


def rearrangements(x, y, i):
    return (
        [x.reshape(4, 6), x.T.reshape(-1), x[1:, ::2, :1].squeeze(2), x[:, ::-1], x[:0] + 1],
        [jnp.tile(x, (2, 1, 2)), jnp.stack([x, y], 2), jnp.hstack([x, y, jnp.ones_like(x)])],
        [jnp.split(x, [1, 3], 2), jnp.unstack(x, axis=1), x[0] * jnp.tri(3, 4), jnp.zeros((2, 0))],
        lax.pad(x, y[0, 0, 0], [(1, 0, 0), (-1, 2, 1), (0, -2, 2)]),
    )


def indexing(x, y, i):
    """Some of the places `i` are out of range."""
    inside = i % 3
    return (
        [x[:, inside], x[inside % 2, :, inside], x[:, np.array([2, 0, 2])], x[:, inside[0]]],
        [x.at[:, i].get(mode=mode) for mode in ("clip", "fill")],
        [x.at[:, i].add(y[:, :1], mode=mode) for mode in ("clip", "drop")],
        x.at[:, :, i[0] + np.arange(2)].set(y[..., :2], wrap_negative_indices=False),
        jnp.take_along_axis(x, (y > 0).astype(int), 1),
        jax.vmap(lambda own, at: own.at[at].add(1.0))(x, inside[:2]),
        lax.dynamic_slice(x, (0, i[0], i[1]), (2, 2, 3)),
        lax.dynamic_update_slice(x, y[:1, :2, :2], (i[2], i[0], i[1])),
    )


def matrices(x, y, i):
    squares = x @ x.mT
    triangle = squares + 3 * np.eye(3)
    return (
        [jnp.einsum("abc,abd->dac", x, y), jnp.einsum("abc,dbc->ad", x, y), x[0, 0] @ y[0, 0]],
        [jnp.einsum("ab,ac->abc", x[0], y[0]), x[..., :0] @ y[..., :0].mT, x @ i, i @ i],
        [jnp.linalg.cholesky(triangle), jnp.linalg.cholesky(squares - 0.3 * np.eye(3))],
        [
            solve_triangular(triangle, y, trans, lower, unit)
            for trans in (0, 1)
            for lower in (False, True)
            for unit in (False, True)
        ],
        [
            lax.linalg.triangular_solve(triangle, y.mT, transpose_a=flipped, lower=True)
            for flipped in (False, True)
        ],
    )


def calls_and_loops(x, y, i):
    def step(total, row):
        return total * y[0, 0] + row, (total.sum(), jnp.ones(2))

    def smooth(x):
        return special.logsumexp(jax.checkpoint(jax.nn.softplus)(x) @ lax.stop_gradient(x).mT)

    scans = [lax.scan(step, jnp.zeros(4), x[0], reverse=back) for back in (False, True)]
    return scans, jax.value_and_grad(smooth)(x)


FUNCTIONS = [elementwise, reductions, rearrangements, indexing, matrices, calls_and_loops]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_each_run_of_a_batch_gets_what_xla_gives(function):
    rng = np.random.default_rng(0)
    arguments = [*rng.normal(size=(2, 2, 3, 4, 5)), rng.integers(-1, 6, (4, 5))]
    examples = [own[..., 0] for own in arguments]
    interpreter, compiled = Interpreter(function, *examples), jax.jit(function)
    for shared in ((), (0,), (1,), (0, 2), (0, 1)):
        given = [own[..., :1] if at in shared else own for at, own in enumerate(arguments)]
        found = interpreter(given)
        for run in range(5):
            wanted = jax.tree.leaves(compiled(*(own[..., run % own.shape[-1]] for own in given)))
            for ours, theirs in zip(found, wanted, strict=True):
                own = ours[..., run % ours.shape[-1]]
                np.testing.assert_allclose(own, theirs, rtol=1e-9, atol=1e-13, strict=True)


def test_those_functions_use_every_primitive():
    examples = *np.ones((2, 2, 3, 4)), np.ones(4, int)
    text = "".join(str(jax.make_jaxpr(function)(*examples)) for function in FUNCTIONS)
    unused = {
        name
        for name in primitives.ELEMENTWISE | primitives.OTHERS
        if f"= {name} " not in text and f"= {name}[" not in text
    }
    assert unused <= {"one_minus_square", "polynomial"}  # which older versions of JAX lack


def test_nothing_is_compiled_unless_an_operation_needs_it(compilations):
    x = np.array([3.0, 1.0, 2.0])
    assert interpreted(lambda n, x: {"a": n * x.sum()})(2, x) == {"a": 12}
    assert not compilations
    assert float(interpreted(lambda n, x: jnp.sort(x)[n])(1, x)) == 2
    assert len(compilations) == 1


def test_a_programs_printing_is_not_dropped(capsys):
    interpreted(lambda x: jax.debug.print("x is {}", x), 0)(2.0)
    jax.effects_barrier()
    assert capsys.readouterr().out == "x is 2.0\n"


def test_a_function_may_hold_a_random_key():
    key = jax.random.key(0)
    assert interpreted(lambda x: x + jax.random.normal(key), 0)(0.0) == jax.random.normal(key)


def test_a_parameter_that_it_does_not_know_is_left_to_xla():
    with pytest.raises(NotImplementedError, match="reshape"):
        Interpreter(partial(lax.reshape, new_sizes=(6,), dimensions=(1, 0)), np.ones((2, 3)))


def test_it_can_be_differentiated_and_keeps_to_jaxs_precision():
    square = interpreted(lambda x: x**2, 0)
    assert jax.grad(square)(3.0) == 6
    with jax.enable_x64(False):
        assert square(np.ones(2)).dtype == np.float32


def test_results_are_arrays_of_their_own():
    x, function = np.ones(2), interpreted(lambda x: (x, jnp.zeros(2)), 0)
    for result in function(x):
        result += 5
    np.testing.assert_array_equal(function(x), [[1, 1], [0, 0]])


def test_a_function_applied_at_an_index_is_not_lost():
    applied = interpreted(lambda x: x.at[0].apply(jnp.exp), 0)(np.ones(2))
    np.testing.assert_allclose(applied, [np.e, 1])


EDGES = np.array([-np.inf, -1e300, -2.5, -2, -1, -0.5, 0, 1e-300, 0.5, 1, 2, 1e300, np.inf, np.nan])


@pytest.mark.parametrize(
    "function", [*UNARY, *BINARY, *COMPARISONS, lax.pow, lax.atan2], ids=lambda f: f.__name__
)
def test_each_operation_agrees_with_xla_at_the_edges_of_its_domain(function):
    values = np.append(EDGES, np.random.default_rng(0).standard_cauchy(30))
    if function in (lax.lgamma, lax.digamma):
        # Versions of JAX differ at the pole, and by rounding where lgamma is 0.
        values = values[~np.isin(values, [0, 1, 2])]
    given = [values] if function in UNARY else np.meshgrid(values, values)
    (found,) = Interpreter(function, *given)([own[..., None] for own in given])
    np.testing.assert_allclose(found[..., 0], function(*given), rtol=1e-9, atol=1e-290)


def test_users_can_switch_it_off(compilations, monkeypatch):
    monkeypatch.setenv("LATENTZOO_INTERPRETER", "0")
    assert float(interpreted(lambda x: x.sum(), 0)(np.ones(3))) == 3
    assert len(compilations) == 1
