"""A program with its data, as a model for the user's own NumPyro code."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from latentzoo.backend import nested, nested_posterior
from latentzoo.backend.coding import IMPOSSIBLE, Params
from latentzoo.backend.dirichlet import DirichletQuadrature
from latentzoo.backend.layout import Side
from latentzoo.backend.marginal import AnyRule, row_log_likelihood
from latentzoo.backend.panel import Panel
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.placement import with_full_products
from latentzoo.backend.quadrature import Grids, Quadrature
from latentzoo.backend.reading import sites
from latentzoo.backend.reading.reader import SizedProgram
from latentzoo.data.covariates import Memberships
from latentzoo.data.messages import warn
from latentzoo.data.nesting import Nested
from latentzoo.data.patterns import Patterns
from latentzoo.data.responses import Responses


class Answers(dist.Distribution):
    """The distribution of a row's coded answers, on the data's scale and with any gaps.

    It is conditional on the `latents` or, given a quadrature `rule`, integrates them out. The
    leading dimensions of the `latents` and the `side` data are the `batch_shape`.
    """

    support = dist.constraints.dependent(is_discrete=False, event_dim=1)
    pytree_data_fields = ("params", "latents", "side", "rule")
    pytree_aux_fields = ("program",)

    def __init__(
        self,
        program: SizedProgram,
        params: Params,
        latents: Params,
        side: Side,
        rule: AnyRule | None,
        batch_shape: tuple[int, ...],
    ) -> None:
        self.program, self.params, self.rule = program, params, rule
        self.latents, self.side = latents, side
        super().__init__(batch_shape, (len(program.layout.sizes),))

    @with_full_products
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, layout = sample_shape + self.batch_shape, self.program.layout
        keys, given = jax.random.split(key, np.prod(shape, dtype=int)), self._given(shape)
        codes = jax.vmap(partial(self.program.simulate, self.params))(keys, *given)
        codes = codes if layout.measured.size else codes.astype(int)
        return layout.decode(codes).reshape(*shape, -1)

    @with_full_products
    def log_prob(self, value: Array) -> Array:
        program, layout = self.program, self.program.layout
        shape = jnp.broadcast_shapes(value.shape[:-1], self.batch_shape)
        codes = jnp.broadcast_to(value, shape + self.event_shape).reshape(-1, *self.event_shape)
        (latents, side), log_jacobian = self._given(shape), layout.log_jacobian(codes)
        codes = layout.encode(codes)
        if self.rule is not None:
            rows = program.as_rows(codes, jnp.ones(len(codes)), side, gaps=True)
            logs = row_log_likelihood(program, self.rule, self.params, rows)
            return (logs + log_jacobian).reshape(shape)

        def conditional(latents: Params, side: Side, codes: Array) -> Array:
            fns, answered = (
                program.distributions(self.params, latents, side),
                layout.answered(codes),
            )
            value = program.log_prob(fns, jnp.where(answered, codes, layout.stand_ins), answered)
            if (known := side.get("known_class")) is None:
                return value
            return jnp.where((known < 0) | (known == latents["class"]), value, IMPOSSIBLE)

        return (jax.vmap(conditional)(latents, side, codes) + log_jacobian).reshape(shape)

    def _given(self, shape: tuple[int, ...]) -> tuple[Params, Side]:
        """Return the latent variables and side data, broadcast to `shape` and flattened to rows."""

        def flat(values: Array) -> Array:
            rest = values.shape[len(self.batch_shape) :]
            return jnp.broadcast_to(values, shape + rest).reshape(np.prod(shape, dtype=int), *rest)

        return jax.tree.map(flat, (self.latents, self.side))


def with_data(
    program: SizedModel, responses: Responses, marginal: bool, refine: int
) -> Callable[[], None]:
    """Return the model in the form that suits its latent variables."""
    layout, rows = program.layout, responses._rows
    if refine and not (marginal and program.has_quadrature):
        warn("refine= has no effect, since nothing is integrated by quadrature.")
    if any(column is not None for column in responses._design):
        warn("A NumPyro model takes no account of strata or clusters. lz.fit does.")
    if not marginal and not (
        program.has_standard_form or (program.hierarchy.has_standard_names and not layout.is_nested)
    ):
        raise ValueError(
            "With marginal=False, a Program must name its plate 'row' and its latent sites 'class' "
            "and 'traits'. Otherwise give NumPyro your function itself, or use marginal=True."
        )
    if not marginal and layout.is_nested and (program.has_chain or layout.n_groups):
        raise ValueError("With a chain of states or with groups of cases, use marginal=True.")
    if not marginal and layout.is_nested:
        return nested_joint_model(program, layout.nest(responses))
    if not marginal:
        return joint_model(program, rows.codes, rows.weights, layout.side_data(rows))
    rules: Any = Quadrature.of(program)
    if "scores" in program.outline.latents:
        rules = DirichletQuadrature(program.n_classes, len(layout.varying))
    rule = rules.rule(rules.standard + refine)
    if layout.is_nested:
        return nested_marginal_model(program, rule, layout.nest(responses))
    return marginal_model(program, rule, rows)


def marginal_model(program: SizedProgram, rule: AnyRule, rows: Patterns) -> Callable[[], None]:
    """Return a NumPyro model that samples the priors, and then each row's answers."""
    side, weighted = program.layout.side_data(rows), _weighting(rows.weights)

    @with_full_products
    def model() -> None:
        params, observed = program.sample_parameters(), _unless_predicting(rows.codes)
        batch_shape = rows.weights.shape if side else ()
        answers = Answers(program, params, {}, _fresh(side), _fresh(rule), batch_shape)
        with numpyro.plate("row", len(rows.codes)), weighted():
            numpyro.sample("responses", answers, obs=observed)

    return model


def joint_model(
    program: SizedProgram, codes: np.ndarray, weights: np.ndarray, side: Side, mask: Any = True
) -> Callable[[], None]:
    """Return the program itself, with its observed sites joined into one that allows for gaps."""
    if (weights != 1).any():
        raise ValueError(
            "Weighted rows cannot share one class and trait each, so marginal=False takes no "
            "weights. Repeat the rows, or use marginal=True."
        )

    @with_full_products
    def model() -> None:
        data = jax.tree.map(jnp.asarray, _fresh(side))
        joint = _WithoutAnswers()
        with joint:
            if program.layout.n_groups:
                params = _in_groups(program, data)
            else:
                program.call(jnp.broadcast_to(program.layout.stand_ins, codes.shape), data)
                params = {name: joint.sites[name]["value"] for name in program.outline.parameters}
        n_axes, spare = codes.ndim - 1, (1,) * (-1 - max(plate.dim for plate in joint.plates))
        # Split each array's shape into batch and event; an enumerated class adds a batch dimension.
        batched = {
            name: (v, v.shape[:n_axes] + spare, v.shape[n_axes:]) for name, v in data.items()
        }
        for name in program.outline.latents:
            value, event = joint.sites[name]["value"], joint.sites[name]["fn"].event_shape
            batched[name] = value, value.shape[: value.ndim - len(event)], event
        shape = jnp.broadcast_shapes(codes.shape[:-1] + spare, *(b for _, b, _ in batched.values()))
        latents = {
            name: jnp.broadcast_to(jnp.reshape(values, batch + event), shape + event)
            for name, (values, batch, event) in batched.items()
        }
        given = {name: latents.pop(name) for name in data}
        answers = Answers(program, params, latents, given, None, shape)
        observed = _unless_predicting(codes.reshape(*codes.shape[:-1], *spare, -1))
        with ExitStack() as stack:
            for plate in sorted(joint.plates, key=lambda plate: plate.dim):
                stack.enter_context(numpyro.plate(plate.name, plate.size, dim=plate.dim))
            stack.enter_context(handlers.mask(mask=mask))
            numpyro.sample("responses", answers, obs=observed)

    return model


def _in_groups(program: SizedProgram, side: Side) -> Params:
    """Sample the parameters and all groups' latent sites; the program itself takes one group."""
    params, rows = program.sample_parameters(), np.arange(len(side["group"]))
    side = {name: values for name, values in side.items() if name != "known_class"}
    logits, prior = program.class_log_probs(params, side).T, program.trait_prior(params, side)
    with numpyro.plate("row", len(rows)):
        member = 0
        if "class" in program.outline.latents:
            member = numpyro.sample("class", dist.Categorical(logits=logits))
        if "traits" in program.outline.latents:
            of_traits = dist.Normal().expand([program.n_traits]).to_event()
            if prior is not None:
                means, factors = (jnp.moveaxis(part, -1, 1)[member, rows] for part in prior)
                of_traits = dist.MultivariateNormal(means, scale_tril=factors)
            numpyro.sample("traits", of_traits)
        numpyro.factor("responses", 0.0)  # stands for the answers, and so marks their plate
    return params


def nested_joint_model(program: SizedProgram, data: Nested) -> Callable[[], None]:
    """Return the joint model of cases. Smaller cases are padded and masked to fill the plates."""
    slots, sizes = np.arange(data.sizes.max()), data.sizes[:, None]
    rows = data.firsts[:, None] + np.minimum(slots, sizes - 1)
    side = {name: values[rows] for name, values in data.side.items()}
    of_cases = data.case_side.keys() & {"class_covariates", *Memberships._fields}
    side |= {name: data.case_side[name][:, None] for name in of_cases}
    side = {name: side[name] for name in program.layout.blank_side()}
    return joint_model(program, data.codes[rows], data.weights, side, slots < sizes)


def nested_marginal_model(program: SizedProgram, grids: Grids, data: Nested) -> Callable[[], None]:
    """Return a NumPyro model that samples the priors, and adds each case's log-likelihood with
    `numpyro.factor`. Under `Predictive` it draws the (row, item) codes instead."""
    panel, appearance = Panel.of(program, data), data.appearance
    weighted = _weighting(data.weights[appearance])

    @with_full_products
    def model() -> None:
        params = program.sample_parameters()
        if _unless_predicting(data.codes) is None:
            given = _fresh((data.cases, data.side, data.case_side))
            drawn = nested_posterior.simulate(program, params, numpyro.prng_key(), *given)
            numpyro.deterministic("responses", data.unsorted(program.layout.decode(drawn)))
            return
        # Recomputing each chunk for the gradient is quicker than storing all intermediate values.
        of_chunk = partial(nested.case_log_likelihood, program, params, grids=_fresh(grids))
        terms = jax.lax.map(jax.checkpoint(of_chunk, prevent_cse=False), _fresh(panel.chunks))
        with numpyro.plate("case", len(appearance)), weighted():
            numpyro.factor("responses", terms.ravel()[panel.cases[appearance]])

    return model


class _WithoutAnswers(Messenger):
    """A handler that records every site, hides the rows' observed sites from outer handlers, and
    marks their discrete latent sites for enumeration."""

    def __init__(self) -> None:
        super().__init__()
        self.sites: dict[str, sites.Message] = {}
        self.plates: set[Any] = set()

    def process_message(self, msg: sites.Message) -> None:
        if msg["type"] == "sample" and sites.in_rows(msg) and msg["is_observed"]:
            self.plates |= {p for p in msg["cond_indep_stack"] if p.name in sites.ROW_PLATES}
            msg["stop"] = True
        elif msg["type"] == "sample" and sites.in_rows(msg) and msg["fn"].is_discrete:
            msg["infer"] = msg["infer"] | {"enumerate": "parallel"}
        elif sites.is_trivial(msg):
            msg["stop"] = True

    def postprocess_message(self, msg: sites.Message) -> None:
        if msg["type"] in ("sample", "deterministic"):
            if isinstance(msg["value"], np.ndarray):  # a traced class cannot index a NumPy array
                msg["value"] = jnp.asarray(_fresh(msg["value"]))
            self.sites[msg["name"]] = msg


def _weighting(weights: np.ndarray) -> Callable[[], AbstractContextManager]:
    """Return a context manager that scales the sites within it by `weights`. NumPyro refuses a
    scale of 0, so sites of weight 0 are masked instead."""
    # ArviZ compares two traces, which needs their scales to be the same object. JAX ties a traced
    # array to one precision, so keep one array for each precision.
    scales = {wide: np.where(weights > 0, weights, 1) for wide in (False, True)}

    @contextmanager
    def weighted() -> Iterator[None]:
        scale = scales[jnp.result_type(float) == np.float64]
        with handlers.mask(mask=weights > 0), handlers.scale(scale=scale):
            yield

    return weighted


def _unless_predicting(codes: np.ndarray) -> Any:
    """Return the codes to observe, or None under `Predictive`, which masks out every density."""
    return None if numpyro.get_mask() is False else jnp.asarray(codes)


def _fresh(arrays: Any) -> Any:
    """Copy the arrays, since JAX ties an array that it has traced to that trace's precision."""
    return jax.tree.map(np.copy, arrays)
