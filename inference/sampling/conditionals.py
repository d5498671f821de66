"""The moves of MFAMD's Gibbs sampler. Each leaves the joint posterior invariant.

Rows lie along the last array dimension. A missing answer's latent response is integrated out rather
than imputed. So is the class of a row without answers, which is stored as -1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int
from scipy.linalg import helmert

from latentzoo.backend import linalg
from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.regression import EFFECT_SCALE
from latentzoo.backend.parameters.sized import EFFECTS, SizedModel
from latentzoo.models import distributions as probit
from latentzoo.models.latents import Latents
from latentzoo.models.mfamd import MFAMDPriors

_THRESHOLD_TRIES = 3
_KEPT = 0.5  # the correlation of a proposal for the class regression with the old value


class Sizes(NamedTuple):
    """The sizes and priors of an MFAMD, as the moves need them."""

    latents: Latents
    priors: MFAMDPriors
    n_classes: int
    n_traits: int

    @classmethod
    def of(cls, program: SizedModel) -> "Sizes":
        latents = Latents(program.layout)
        return cls(latents, program.model.priors, program.n_classes, program.n_traits)


class Data(NamedTuple):
    codes: Int[Array, "latent row"]  # the level chosen in each latent response's item
    values: Float[Array, "continuous row"]  # standardised
    answered: Bool[Array, "latent row"]
    proposal: Float[Array, "graded cut cut"]  # Cholesky factor of thresholds' rough covariance
    covariates: Float[Array, "covariate row"] | None = None  # standardised


class Chain(NamedTuple):
    params: Params
    classes: Int[Array, " row"]
    traits: Float[Array, "trait row"]
    responses: Float[Array, "latent row"]


def move_thresholds(
    key: Array, model: Sizes, data: Data, chain: Chain, steps: Float[Array, " graded"]
) -> tuple[Chain, Float[Array, " graded"]]:
    """Move the thresholds by Cowles's Metropolis step, and also return its acceptance rates.

    The step integrates out the latent responses, so redraw those next. The first threshold moves
    too, and the item is then shifted to put it back at 0. If it were held still, the means and the
    other thresholds could move only together, and slowly.
    """
    latents, priors, params = model.latents, model.priors, chain.params
    graded, n_cuts = latents.graded, data.proposal.shape[-1]
    codes, centres = data.codes[graded], _centres(model, chain)[graded]
    inner = np.arange(n_cuts + 1) < latents.sizes[graded, None] - 1
    inner[:, 0] = False

    def log_density(edges: Array) -> Array:
        ends = (jnp.take_along_axis(edges, codes + step, 1) - centres for step in (0, 1))
        likelihood = jnp.where(data.answered[graded], probit.log_interval(*ends), 0).sum(1)
        gaps, means = jnp.where(inner, jnp.diff(edges), 0), params["means"][:, graded] - edges[:, 1]
        penalty = (gaps**2).sum(1) / priors.gap_scale**2 + (means**2).sum(0) / priors.mean_scale**2
        return jnp.where((gaps >= 0).all(1), likelihood - penalty / 2, -jnp.inf)

    def attempt(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array]:
        (edges, value), (first, second) = state, jax.random.split(key)
        noise = jax.random.normal(first, (len(graded), 1, n_cuts))
        trial = edges.at[:, 1:-1].add(steps[:, None] * (data.proposal * noise).sum(-1))
        trial_value = log_density(trial)
        chance = jnp.exp(jnp.minimum(trial_value - value, 0))
        taken = jax.random.uniform(second, chance.shape) < chance
        edges = jnp.where(taken[:, None], trial, edges)
        return (edges, jnp.where(taken, trial_value, value)), chance

    edges = latents.edges(params["thresholds"])[graded]
    keys = jax.random.split(key, _THRESHOLD_TRIES)
    (edges, _), chances = jax.lax.scan(attempt, (edges, log_density(edges)), keys)
    latent, level = latents.thresholds
    moved = _updated(
        chain,
        means=params["means"] - latents.spread(edges[:, 1], graded, 0.0),
        thresholds=(edges - edges[:, 1:2])[graded.searchsorted(latent), level],
    )
    return moved, chances.mean(0)


def draw_responses(key: Array, model: Sizes, data: Data, chain: Chain) -> Chain:
    """Draw the latent responses from truncated normals. In a nominal item, the chosen level's
    response (the winner) is drawn after the others, which must lie below it."""
    latents, centres = model.latents, _centres(model, chain)
    edges, (first, second) = latents.edges(chain.params["thresholds"]), jax.random.split(key)
    is_ordered = np.isin(np.arange(len(latents)), latents.ordered)[:, None]
    levels = jnp.where(is_ordered, data.codes, 0)
    lower, upper = (jnp.take_along_axis(edges, levels + step, 1) for step in (0, 1))

    choices, count = latents.choices, len(latents.nominal)
    item = np.searchsorted(latents.nominal, latents.item_of[choices])
    won = data.codes[choices] == latents.level_of[choices, None]

    def of_winner(values: Array) -> Float[Array, "nominal row"]:
        """Return each nominal item's value at its chosen level, or 0 if that is the first."""
        return jax.ops.segment_sum(jnp.where(won, values[choices], 0), item, count)

    if count:
        upper = upper.at[choices].set(of_winner(chain.responses)[item])
    responses = centres + probit.truncated_normal(first, lower - centres, upper - centres)
    if count:
        rivals = jax.ops.segment_max(jnp.where(won, 0, responses[choices]), item, count)
        floor = jnp.maximum(rivals, 0) - (centre := of_winner(centres))
        best = centre + probit.truncated_normal(second, floor, jnp.full_like(floor, jnp.inf))
        responses = responses.at[choices].set(jnp.where(won, best[item], responses[choices]))
    return chain._replace(responses=responses.at[latents.continuous].set(data.values))


def rescale_items(key: Array, model: Sizes, data: Data, chain: Chain) -> Chain:
    """Rescale a categorical item's latent responses and parameters, by parameter expansion."""
    latents, priors, params = model.latents, model.priors, chain.params
    owner, n_items = latents.thresholds[0], len(model.latents.layout.sizes)
    squares = (
        _residual_squares(model, data, chain)
        + (params["means"] ** 2).sum(0) / priors.mean_scale**2
        + (params["loadings"] ** 2).sum((0, 2)) / priors.loading_scale**2
    )
    squares = squares.at[owner].add(latents.gaps(params["thresholds"]) ** 2 / priors.gap_scale**2)
    counts = data.answered.sum(1) + model.n_classes * (1 + model.n_traits)
    counts += np.bincount(owner, minlength=len(latents))
    counts, squares = (jax.ops.segment_sum(v, latents.item_of, n_items) for v in (counts, squares))
    factors = jnp.sqrt(jax.random.chisquare(key, jnp.maximum(counts, 1)) / squares)
    factors = jnp.where(latents.sizes > 1, factors[latents.item_of], 1)
    return _updated(
        chain._replace(responses=chain.responses * factors[:, None]),
        means=params["means"] * factors,
        loadings=params["loadings"] * factors[:, None],
        thresholds=params["thresholds"] * factors[owner],
    )


def draw_classes_and_traits(key: Array, model: Sizes, data: Data, chain: Chain) -> Chain:
    """Draw the class with the traits integrated out, and then the traits given it."""
    params, (first, second) = chain.params, jax.random.split(key)
    means, loadings = params["means"], params["loadings"]
    precisions = data.answered / _noise(model, chain)[:, None] ** 2
    weighted = precisions * chain.responses
    pull = jnp.einsum("glt,ln->gtn", loadings, weighted)
    pull -= jnp.einsum("glt,ln->gtn", loadings * means[..., None], precisions)
    pairs = loadings[..., :, None] * loadings[..., None, :]
    covariances, log_precision = linalg.invert(
        jnp.eye(model.n_traits)[..., None] + jnp.einsum("glst,ln->gstn", pairs, precisions)
    )
    modes = linalg.apply(covariances, pull)
    evidence = (modes * pull).sum(1) - log_precision + 2 * means @ weighted - means**2 @ precisions
    classes = jax.random.categorical(first, _class_logits(data, params) + evidence / 2, 0)
    classes = jnp.where(data.answered.any(0), classes, -1)
    if model.n_traits == 0:
        return chain._replace(classes=classes)
    noise = jax.random.normal(second, (1, *chain.traits.shape))
    each = modes + linalg.apply(linalg.cholesky(covariances), noise)
    traits = jnp.take_along_axis(each, classes[None, None], 0)[0]
    return chain._replace(classes=classes, traits=traits)


def draw_weights(key: Array, model: Sizes, data: Data, chain: Chain) -> Chain:
    if data.covariates is not None:
        return _move_class_regression(key, model, data, chain)
    concentrations = model.priors.weight_concentration + _membership(model, chain).sum(1)
    return _updated(chain, weights=jax.random.dirichlet(key, concentrations))


def draw_coefficients(key: Array, model: Sizes, data: Data, chain: Chain) -> Chain:
    """Draw the means and loadings, by regressing each class's latent responses on the traits."""
    priors, design = model.priors, _design(model, chain)
    precisions = data.answered / _noise(model, chain)[:, None] ** 2
    terms = jnp.concatenate([jnp.ones_like(chain.responses[:1]), chain.traits])
    gram = jnp.einsum("gstn,ln->glst", design[:, :, None] * terms, precisions)
    gram += np.diag(np.array([priors.mean_scale, *[priors.loading_scale] * model.n_traits]) ** -2)
    drawn = _normal(key, gram, jnp.einsum("gtn,ln->glt", design, precisions * chain.responses))
    return _updated(chain, means=drawn[..., 0], loadings=drawn[..., 1:])


def draw_noise(key: Array, model: Sizes, data: Data, chain: Chain) -> Chain:
    priors, measured = model.priors, model.latents.continuous
    if not measured.size:
        return chain
    shape = priors.noise_shape + data.answered[measured].sum(1) / 2
    rate = priors.noise_rate + _residual_squares(model, data, chain)[measured] / 2
    return _updated(chain, noise=jnp.sqrt(rate / jax.random.gamma(key, shape)))


def shift_traits(key: Array, model: Sizes, data: Data, chain: Chain) -> Chain:
    """Shift a class's traits, and its means to make up for it, as parameter expansion."""
    if model.n_traits == 0:
        return chain
    means, loadings = chain.params["means"], chain.params["loadings"]
    totals, scaled = _design(model, chain).sum(-1), loadings / model.priors.mean_scale**2
    precision = totals[:, :1, None] * np.eye(model.n_traits) + scaled.mT @ loadings
    shifts = _normal(key, precision, (scaled * means[..., None]).sum(1) - totals[:, 1:])
    moved = chain._replace(traits=chain.traits + shifts[chain.classes].T)
    return _updated(moved, means=means - (loadings * shifts[:, None]).sum(-1))


def rescale_traits(key: Array, model: Sizes, data: Data, chain: Chain) -> Chain:
    """Rescale a class's traits, and its loadings inversely, by a Metropolis step of parameter
    expansion."""
    if model.n_traits == 0:
        return chain
    loadings, (first, second) = chain.params["loadings"], jax.random.split(key)
    totals = (_design(model, chain) ** 2).sum(-1)
    power, squares = totals[:, :1] - len(model.latents), totals[:, 1:]
    degrees = jnp.maximum(power, 2)
    factors = jnp.sqrt(jax.random.chisquare(first, degrees, squares.shape) / squares)
    penalty = (loadings**2).sum(1) / (2 * model.priors.loading_scale**2)
    log_ratio = (power - degrees) * jnp.log(factors) + penalty * (1 - factors**-2)
    taken = (squares > 0) & (jnp.log(jax.random.uniform(second, squares.shape)) < log_ratio)
    factors = jnp.where(taken, factors, 1)
    moved = chain._replace(traits=chain.traits * factors[chain.classes].T)
    return _updated(moved, loadings=loadings / factors[:, None])


def _move_class_regression(key: Array, model: Sizes, data: Data, chain: Chain) -> Chain:
    """Move the weights and the covariates' effects together, by Metropolis. As in Gamerman (1997),
    the proposal comes from a Newton step. It is correlated with the old value, so that the chain
    does not stick in a tail."""
    if model.n_classes == 1:
        return chain
    basis, members = helmert(model.n_classes), _membership(model, chain)
    design = jnp.pad(jnp.asarray(data.covariates), ((1, 0), (0, 0)), constant_values=1)
    concentration = model.priors.weight_concentration
    # On the logit scale the Dirichlet prior acts as extra rows of each class, at covariates of 0.
    design = jnp.hstack([design, np.eye(len(design), 1)])
    members = jnp.hstack([members, np.full((model.n_classes, 1), concentration)])
    counted = members.sum(0)
    of_prior = np.repeat([0] + [EFFECT_SCALE**-2] * (len(design) - 1), len(basis))

    def local(point: Array) -> tuple[Array, Array, Array]:
        """Return the log-density, and the proposal's mean and its precision's Cholesky factor."""
        logs = jax.nn.log_softmax((point.reshape(len(design), -1) @ basis).T @ design, axis=0)
        probs, shares = jnp.exp(logs), basis @ jnp.exp(logs)
        gradient = (design @ (members - counted * probs).T @ basis.T).ravel() - of_prior * point
        spread = jnp.einsum("ag,bg,gn->abn", basis, basis, probs) - shares[:, None] * shares
        precision = jnp.einsum("pn,qn,abn->paqb", design * counted, design, spread)
        factor = jnp.linalg.cholesky(precision.reshape(len(point), -1) + np.diag(of_prior + 1e-6))
        mean = point + (1 - _KEPT) * cho_solve((factor, True), gradient)
        log_density = (members * logs).sum() - of_prior @ point**2 / 2
        return log_density, mean, factor / np.sqrt(1 - _KEPT**2)

    def log_proposal(point: Array, mean: Array, factor: Array) -> Array:
        return jnp.log(factor.diagonal()).sum() - (((point - mean) @ factor) ** 2).sum() / 2

    params, (first, second) = chain.params, jax.random.split(key)
    old = (jnp.vstack([jnp.log(params["weights"]), params[EFFECTS]]) @ basis.T).ravel()
    value, *forth = local(old)
    noise = jax.random.normal(first, old.shape)
    new = forth[0] + solve_triangular(forth[1], noise, trans="T", lower=True)
    new_value, *back = local(new)
    log_ratio = new_value - value + log_proposal(old, *back) - log_proposal(new, *forth)
    taken = jnp.log(jax.random.uniform(second)) < log_ratio
    logits = jnp.where(taken, new, old).reshape(len(design), -1) @ basis
    return _updated(chain, weights=jax.nn.softmax(logits[0]), **{EFFECTS: logits[1:]})


def _class_logits(data: Data, params: Params) -> Float[Array, "cls row"]:
    logits = jnp.log(params["weights"])[:, None]
    return logits if data.covariates is None else logits + params[EFFECTS].T @ data.covariates


def _updated(chain: Chain, **params: Array) -> Chain:
    return chain._replace(params=chain.params | params)


def _noise(model: Sizes, chain: Chain) -> Float[Array, " latent"]:
    return model.latents.error_scales(chain.params["noise"])


def _membership(model: Sizes, chain: Chain) -> Float[Array, "cls row"]:
    return jax.nn.one_hot(chain.classes, model.n_classes, axis=0, dtype=chain.traits.dtype)


def _design(model: Sizes, chain: Chain) -> Float[Array, "cls 1+trait row"]:
    """Return the design matrix: 1 and the traits in a row's own class, and zeros in the others."""
    membership = _membership(model, chain)[:, None]
    return jnp.concatenate([membership, membership * chain.traits], axis=1)


def _centres(model: Sizes, chain: Chain) -> Float[Array, "latent row"]:
    coefficients = jnp.concatenate([chain.params["means"][..., None], chain.params["loadings"]], -1)
    return jnp.einsum("glt,gtn->ln", coefficients, _design(model, chain))


def _residual_squares(model: Sizes, data: Data, chain: Chain) -> Float[Array, " latent"]:
    return jnp.where(data.answered, (chain.responses - _centres(model, chain)) ** 2, 0).sum(1)


def _normal(key: Array, precision: Float[Array, "... k k"], pull: Float[Array, "... k"]) -> Array:
    """Draw from the normals whose log-densities are x @ pull - x @ precision @ x / 2."""
    size = pull.shape[-1]
    covariances, _ = linalg.invert(precision.reshape(-1, size, size).T[None])
    pulls = pull.reshape(-1, size).T[None]
    noise = linalg.apply(linalg.cholesky(covariances), jax.random.normal(key, pulls.shape))
    return (linalg.apply(covariances, pulls) + noise)[0].T.reshape(pull.shape)
