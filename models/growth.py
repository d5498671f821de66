"""The growth mixture of Verbeke and Lesaffre (1996) and of Muthén and Shedden (1999).

A case of class k has coefficients that are normal with means[k] and covariances[k]. Each outcome
follows a polynomial in time with some of those coefficients: its mean, its log rate, or its log
odds of any level above the first. The log odds of a later level or above are less by a threshold.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from math import prod
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from scipy.special import comb

from latentzoo.backend.coding import Params, take
from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.priors import Priors
from latentzoo.backend.parameters.ranges import Covariances, Range
from latentzoo.backend.parameters.regression import Regression
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.reading.sites import computed
from latentzoo.data.items import Item, likely_scores
from latentzoo.data.nesting import Design
from latentzoo.data.new_data import as_waves
from latentzoo.data.responses import Responses
from latentzoo.data.settings import check_covariates
from latentzoo.models.base import Model, Units
from latentzoo.models.distributions import OrderedLogit
from latentzoo.models.family import NO_CONTINUOUS_ITEM, Family
from latentzoo.models.latents import Latents
from latentzoo.models.sites import Part, each, observe, sample_correlations

_MOST_CANCELLED = 1e10  # the most cancellation allowed in moving a variance from time 0 to the mean
_MOST_INTEGRATED = 6  # random coefficients, where their integral is not exact
_LOGISTIC = np.pi / np.sqrt(3)  # the SD of logistic noise, which standardises log odds
_EFFECTS = "outcome_covariate_effects"
_COVARIATES = ("class_covariates", "outcome_covariates")


@dataclass(frozen=True, kw_only=True)
class GrowthPriors(Priors):
    """The hyperparameters of `GrowthMixture`, for the standardised outcome and time.

    Args:
        weight_concentration: Of the symmetric Dirichlet prior on the class weights.
        mean_scale: Of the normal prior, centred on 0, on a coefficient's mean and on a covariate's
            effect; and of the half-normal prior on the gap between two thresholds.
        variance_scale: Of the half-normal prior on a coefficient's variance.
        noise_shape, noise_rate: Of the inverse gamma prior on a variance of the noise.

    Example:
        >>> lz.GrowthMixture(2, priors=lz.GrowthPriors(mean_scale=1))
    """

    weight_concentration: float = 2.0
    mean_scale: float = 3.0
    variance_scale: float = 1.0
    noise_shape: float = 1.0
    noise_rate: float = 0.02


def growth_mixture(
    answers: Array,
    situation: Array,
    time: Array,
    covariates: Any = None,
    *,
    n_classes: int,
    noise_shape: tuple[int, ...],
    priors: Any,
    class_regression: Part,
    coefficient_model: Part,
    outcome_model: Part | None = None,
) -> None:
    """State the growth mixture. The data's first two dimensions are (case, wave).

    `coefficient_model` gives the coefficients' means, any Cholesky factors, and the matrix that
    takes them to time 0. An `outcome_model` adds covariates, and observes any discrete outcomes.
    """
    of_weights = dist.Dirichlet(np.full(n_classes, priors.weight_concentration))
    weights = numpyro.sample("weights", of_weights)
    log_odds, (means, factors, to_time_zero) = class_regression(), coefficient_model()
    of_noise = dist.InverseGamma(priors.noise_shape, priors.noise_rate).expand(noise_shape)
    noise = numpyro.sample("noise_variances", of_noise.to_event())
    continuous_part = outcome_model() if outcome_model else lambda *both: both

    with numpyro.plate("case", answers.shape[0], dim=-2):
        logits = jnp.log(weights) + (0 if covariates is None else log_odds(covariates[:, :1]))
        member = numpyro.sample("class", dist.Categorical(logits=logits))
        coefficients, size = means[member], (width := means.shape[1]) // answers.shape[-1]
        if factors is not None:
            standard = numpyro.sample("random_effects", dist.Normal().expand([width]).to_event())
            coefficients += (factors[member % len(factors)] * standard[..., None, :]).sum(-1)
        numpyro.deterministic("coefficients", coefficients @ to_time_zero.T)
        with numpyro.plate("situation", answers.shape[1], dim=-1):
            curve = sum(coefficients[..., k::size] * time[..., None] ** k for k in range(size))
            answers, curve = continuous_part(answers, curve)
            if noise.size:
                table = jnp.sqrt(noise).reshape(len(noise), -1, answers.shape[-1])
                scale = table[member % len(table), situation if table.shape[1] > 1 else 0]
                numpyro.sample("responses", dist.Normal(curve, scale).to_event(1), obs=answers)


@dataclass(frozen=True, repr=False)
class GrowthMixture(Family):
    """Classes of cases, each with its own trajectory of one or more outcomes.

    It takes `Responses` with `time`; or a wide table without, whose columns are the times 0, 1, ...
    The parameters are `weights` (class), the coefficients' `means` (class, power) and `covariances`
    (class, power, power2), and `noise_variances` (class; by time too if they differ so).
    Outcomes may be continuous, binary, ordinal (with `thresholds`) or counts. With several, `means`
    are (class, item, power), and `covariances` (class, coefficient, coefficient2).

    Args:
        n_classes: The number of classes.
        degree: Of the polynomial: 1 is a straight line.
        random_effects: The coefficients' covariance is "shared" by the classes, or "free". With
            "none" they do not vary within a class, which is latent class growth analysis.
        noise: Its variance is "shared", or differs by "time", by "class" or by both ("free").
        outcome_covariates: Covariates that shift the curves, and may vary in time. Their
            `outcome_covariate_effects` are alike in all classes, and `means` hold at their means.
        class_covariates: Those of class membership, besides any that neither setting names.
        priors: `lz.GrowthPriors`, or a mapping from parameters to distributions or functions.
        constraints: See `constrain`.

    Example:
        >>> scores = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 4)).cumsum(1))
        >>> lz.fit(lz.GrowthMixture(1), scores).params["means"]
    """

    n_classes: int
    degree: int = 1
    random_effects: str = "shared"
    noise: str = "shared"
    _: KW_ONLY
    outcome_covariates: tuple[Hashable, ...] = ()
    class_covariates: tuple[Hashable, ...] = ()
    priors: GrowthPriors | Mapping[str, Any] = GrowthPriors()

    _numeric_kinds: ClassVar = ("continuous", "count")
    _roles: ClassVar = (*Model._roles, "case", "time", "situation")
    _nesting: ClassVar = dict.fromkeys(_COVARIATES, 1)
    _beyond_the_function: ClassVar = _COVARIATES

    function = staticmethod(growth_mixture)

    def program(  # type: ignore[override]
        self,
        answers: Array,
        layout: Layout,
        situation: Array,
        time: Array,
        class_covariates: Array,
        mean_covariates: Array | None = None,
    ) -> None:
        """Run the model's `function`, on a standardised `time` that counts from its mean."""
        data = answers, situation, time[..., 0], class_covariates
        type(self).function(*data, **self._keywords(layout, mean_covariates))

    def _keywords(self, layout: Layout, covariates: Array | None = None) -> dict[str, Any]:
        keywords = {
            "n_classes": self.n_classes,
            "noise_shape": self._noise_shape(layout),
            "priors": self._hyperparameters,
            "class_regression": self._regression(layout).sample,
            "coefficient_model": partial(self._coefficient_model, layout),
        }
        if covariates is not None or len(layout.continuous) < len(layout.sizes):
            scale = self._hyperparameters.mean_scale
            keywords["outcome_model"] = partial(_outcome_model, layout, covariates, scale)
        return keywords

    def _coefficient_model(self, layout: Layout) -> tuple[Array, Array | None, np.ndarray]:
        """Sample the coefficients' means and covariances, and return them with the outcomes' end to
        end. The priors apply at the mean time, and the parameters refer to time 0."""
        priors, n_sets, n_outcomes = self._hyperparameters, self._n_covariances, len(layout.sizes)
        to_zero, to_mean = (_shifted(self.degree + 1, s * layout.time_centre) for s in (-1, 1))
        uncentred, centred = (np.kron(np.eye(n_outcomes), part) for part in (to_zero, to_mean))
        reach = (1 + abs(layout.time_centre)) ** self.degree  # widens the priors under constraints
        shape, size = (self.n_classes, *_by_outcome(n_outcomes), self.degree + 1), len(centred)
        of_means = each(dist.Normal(0, priors.mean_scale), *shape)
        means = computed(
            "means",
            numpyro.sample("centred_means", of_means) @ to_zero.T,
            lambda params: {"centred_means": params["means"] @ to_mean.T},
            lambda: Range(
                prior=dist.Normal(0, reach * priors.mean_scale), sources=("centred_means",)
            ),
        ).reshape(-1, size)
        if not n_sets:
            return means @ centred.T, None, uncentred

        def inverse(params: Params) -> Params:
            within = centred @ params["covariances"] @ centred.T + 1e-13 * np.eye(size)
            variances = np.abs(np.linalg.diagonal(within))
            scales = np.sqrt(variances[:, None] * variances[..., None])
            return dict(zip(sources, (variances, within / scales), strict=True))

        sources, scale = ("centred_variances", "centred_correlations"), priors.variance_scale
        variances = numpyro.sample(sources[0], each(dist.HalfNormal(scale), n_sets, size))
        deviations = jnp.sqrt(variances)[..., None]
        within = deviations * sample_correlations(sources[1], n_sets, size) * deviations.mT
        covariances = computed(
            "covariances",
            uncentred @ within @ uncentred.T,
            inverse,
            lambda: Covariances(prior=dist.HalfNormal(reach**2 * scale), sources=sources),
        )
        least = (1e-10 + 100 * jnp.finfo(means.dtype).eps) * np.eye(size)
        factors = jnp.linalg.cholesky(centred @ covariances @ centred.T + least)
        return means @ centred.T, factors, uncentred

    def __post_init__(self) -> None:
        self._set_count("n_classes", 1)
        self._set_count("degree", 0, 5)
        self._set_choice("random_effects", ("shared", "free", "none"))
        self._set_choice("noise", ("shared", "time", "class", "free"))
        for name in _COVARIATES:
            self._set_names(name)
        self._set_priors()

    @property
    def _n_covariances(self) -> int:
        return {"none": 0, "shared": 1, "free": self.n_classes}[self.random_effects]

    @property
    def _by_time(self) -> bool:
        return self.noise in ("time", "free")

    def _noise_shape(self, layout: Layout) -> tuple[int, ...]:
        n_sets = self.n_classes if self.noise in ("class", "free") else 1
        n_normal = len(layout.continuous)
        return (n_sets, layout.n_situations or 1)[: 1 + self._by_time] + _by_outcome(n_normal)

    def _regression(self, layout: Layout) -> Regression:
        width = dict(layout.n_covariates)["class_covariates"]
        return Regression.on_classes(self.n_classes, width * (self.n_classes > 1))

    def _counted(self, responses: Responses) -> Responses:
        wide = not responses._roles.keys() & {"time", "situation"} and len(responses._missing) > 1
        return super()._counted(as_waves(responses) if wide else responses)

    def _layout(self, responses: Responses) -> Layout:
        roles, items = responses._roles, responses.items
        if (times := roles.get("time", roles.get("situation"))) is None:
            raise ValueError("GrowthMixture needs lz.Responses(frame, case=..., time=...).")
        for item in items:
            _check_outcome(item)
        is_exact = all(item.kind == "continuous" for item in items) or not self._n_covariances
        if not is_exact and (size := len(items) * (self.degree + 1)) > _MOST_INTEGRATED:
            raise ValueError(
                f"The outcomes have {size} random coefficients, and unless all are continuous at "
                f"most {_MOST_INTEGRATED} can be integrated out. Name fewer in items=[...], lower "
                "degree=, or set random_effects='none'."
            )
        column, fewest = times.iloc[:, 0], max(self.degree, 1) + 1
        if column.dtype.kind not in "iuf":
            raise ValueError(
                f"The times in column {column.name!r} must be numbers, since a slope needs a unit. "
                "Make dates or durations days with (times - times.min()) / pd.Timedelta(days=1), "
                "or years with days=365.25. Dates that are text need pd.to_datetime first."
            )
        if column.nunique() < fewest:
            raise ValueError(
                f"The times in column {column.name!r} must be numbers, with at least "
                f"{fewest} different ones for degree={self.degree}."
            )
        named, of_outcomes = (check_covariates(responses, s, getattr(self, s)) for s in _COVARIATES)
        only_outcome = set(of_outcomes) - set(named)
        of_classes = [name for name in roles.get("covariates", ()) if name not in only_outcome]
        covariates: list[Any] = [of_classes, (), of_outcomes]
        design = Design.of(responses, covariates, self._by_time, True, time=[column.name])
        sizes = roles["case"].iloc[:, 0].value_counts()
        if len(design.situations) > 2 * sizes.max() + 10:
            raise ValueError(
                f"noise={self.noise!r} would give each of {len(design.situations):,} times a "
                "variance. Where times differ between cases, name the column of waves in "
                "situation= too."
            )
        (centre,), (spread,) = design.others["time"][1:]
        far = (centre / spread) ** (2 * self.degree) > _MOST_CANCELLED
        widths = {"class_covariates": len(design.for_classes.labels), "time": 1}
        if self.outcome_covariates:
            widths["mean_covariates"] = len(design.for_means.labels)
        return Layout.of(
            responses,
            design=design,
            n_covariates=tuple(widths.items()),
            n_situations=len(design.situations),
            case_size=1 if is_exact else 2 ** round(np.log2(sizes.mean())),
            in_waves=True,
            time_centre=float(centre - far * column.min()) / spread,
        )

    def _check(self, program: SizedModel, responses: Responses) -> None:
        """Run the family's checks, and also refuse a covariate that follows from the time."""
        super()._check(program, responses)
        if self.outcome_covariates:
            data = program.layout.nest(responses)
            rows = (data.weights[data.cases] > 0) & program.layout.answered(data.codes).any(1)
            powers = data.given["time"][rows] ** np.arange(self.degree + 1)
            values = data.mean_covariates[rows]
            left = np.linalg.qr(np.hstack([powers, values]), mode="r").diagonal()[self.degree + 1 :]
            if (lost := np.abs(left) < 1e-7 * np.sqrt(len(values))).any():
                name = program.layout.nesting.for_means.labels[lost.argmax()]
                raise ValueError(
                    f"The covariate {name!r} follows from the time and any other covariates, so "
                    "its effect cannot be told from theirs (they are collinear). Leave it out."
                )

    def _idle_settings(self, layout: Layout) -> dict[str, str]:
        return {} if layout.continuous.size else {"noise": NO_CONTINUOUS_ITEM}

    def _warnings(self, program: SizedModel, responses: Responses) -> list[str]:
        (centre,), (spread,) = program.layout.nesting.others["time"][1:]
        origin = centre - spread * program.layout.time_centre
        note = f"The times are far from 0, so the polynomial is in the time since {origin:.10g}."
        notes = super()._warnings(program, responses)
        return [*notes, note] if abs(origin) > 1e-6 * spread else notes

    def _example_side(self) -> dict[str, Any]:
        widths = ("class_covariates", 1), ("time", 1), ("mean_covariates", 1)
        return {"n_covariates": widths[: 2 + bool(self.outcome_covariates)], "n_situations": 2}

    def _dims(self, layout: Layout) -> Dims:
        items, n_normal = ("item",) * (len(layout.sizes) > 1), len(layout.continuous)
        square = ("coefficient", "coefficient2") if items else ("power", "power2")
        of_noise = ("class", "time")[: 1 + self._by_time] + ("continuous",) * (n_normal > 1)
        kinds = [
            ("weights", ("class",), True),
            ("means", ("class", *items, "power"), True),
            ("covariances", ("class", *square), self._n_covariances),
            ("noise_variances", of_noise, n_normal),
            ("thresholds", ("threshold",), max(layout.sizes) > 2),
            (_EFFECTS, ("outcome_covariate", *items), self.outcome_covariates),
        ]
        return {name: dims for name, dims, used in kinds if used} | self._regression(layout).dims

    def _labels(self, layout: Layout) -> dict[str, Any]:
        design, items, powers = layout.nesting, layout.items, range(self.degree + 1)
        coefficients = [f"{item.name}:{power}" for item in items for power in powers]
        return {
            **dict.fromkeys(("power", "power2"), powers),
            **dict.fromkeys(("coefficient", "coefficient2"), coefficients),
            "time": design.situations,
            "class_covariate": design.for_classes.labels,
            "outcome_covariate": design.for_means.labels,
            "continuous": [items[at].name for at in layout.continuous],
            "threshold": Latents(layout).threshold_labels,
        }

    def _units(self, layout: Layout) -> Units:
        design, (centres, spreads) = layout.nesting, layout.standardisation
        spreads = np.where(layout.is_measured, spreads, _LOGISTIC)
        centres, of_curves = (v.reshape(_by_outcome(len(v))) for v in (centres, spreads))
        per_time = design.others["time"].spreads ** -np.arange(self.degree + 1.0)
        factors = np.multiply.outer(of_curves, per_time)
        return super()._units(layout) | {
            "means": (np.multiply.outer(centres, np.eye(self.degree + 1)[0]), factors),
            "covariances": (0, np.outer(factors, factors)),
            "noise_variances": (0, spreads[layout.continuous].squeeze() ** 2),
            _EFFECTS: (0, np.multiply.outer(1 / design.for_means.spreads, of_curves)),
        }

    def _from_centred(self, layout: Layout, params: Params) -> Params:
        uncentred = _shifted(self.degree + 1, -layout.time_centre)
        moved = {"means": params["means"] @ uncentred.T}
        if self._n_covariances:
            uncentred = np.kron(np.eye(len(layout.sizes)), uncentred)
            moved["covariances"] = uncentred @ params["covariances"] @ uncentred.T
        return params | moved

    def _count(self, layout: Layout) -> tuple[int, int]:
        size, n_sets = len(layout.sizes) * (self.degree + 1), self._n_covariances
        n_noises, *within = self._noise_shape(layout)
        parts = [(self.n_classes, size), (n_sets, size * (size + 1) // 2), (n_noises, prod(within))]
        total = self.n_classes - 1 + self._regression(layout).n_effects
        total += dict(layout.n_covariates).get("mean_covariates", 0) * len(layout.sizes)
        total += Latents(layout).n_free_thresholds + sum(n * copies for n, copies in parts)
        return total, sum(copies for n, copies in parts if n > 1)

    def _simplest(self) -> Model:
        if self.n_classes > 1:
            return self
        random_effects = self.random_effects.replace("free", "shared")
        noise = "time" if self._by_time else "shared"
        return replace(self, random_effects=random_effects, noise=noise)


def _outcome_model(layout: Layout, covariates: Array | None, scale: float) -> Callable[..., Any]:
    """Sample the covariates' effects and the ordinal outcomes' thresholds. Return a function of the
    answers and the curves, which adds those effects, observes the discrete outcomes, and gives the
    answers and means of the continuous ones."""
    latents, sizes, shifts = Latents(layout), np.array(layout.sizes), jnp.zeros(())
    if covariates is not None:
        of_effects = each(dist.Normal(0, scale), covariates.shape[-1], *_by_outcome(len(sizes)))
        shifts = covariates @ numpyro.sample(_EFFECTS, of_effects).reshape(-1, len(sizes))
    if latents.n_free_thresholds:
        edges = latents.edges(latents.sample_thresholds(scale))

    def observe_discrete(answers: Array, curves: Array) -> tuple[Array, Array]:
        curves = curves + shifts
        if len(items := np.flatnonzero(sizes == 2)):
            observe(
                "binary", dist.Bernoulli(logits=_LOGISTIC * take(curves, items)), answers, items
            )
        if len(items := np.flatnonzero(sizes > 2)):
            levels = OrderedLogit(_LOGISTIC * take(curves, items), edges[items])
            observe("ordinal", levels, answers, items)
        if len(items := layout.counts):
            observe("counts", dist.Poisson(jnp.exp(take(curves, items))), answers, items)
        return take(answers, layout.continuous), take(curves, layout.continuous)

    return observe_discrete


def _by_outcome(count: int) -> tuple[int, ...]:
    """Return the shape of an axis of outcomes, which a single outcome goes without."""
    return () if count == 1 else (count,)


def _check_outcome(item: Item) -> None:
    """Refuse an outcome that cannot follow a curve, or that is probably a score read as levels."""
    if len(item.levels) == 1:
        raise ValueError(f"The outcome {item.name!r} never varies. Leave it out with items=[...].")
    if item.kind == "nominal":
        raise ValueError(
            f"The outcome {item.name!r} is nominal, and a curve needs levels in order. Give it in "
            "lz.Responses(frame, ordinal={...}), or name the outcomes in items=[...]."
        )
    if notes := likely_scores([item]):
        raise ValueError(notes[0])


def _shifted(size: int, origin: float) -> np.ndarray:
    """Return the matrix that re-expresses a polynomial's coefficients in time since `origin`."""
    powers = np.arange(size)
    return comb(powers, powers[:, None]) * origin ** np.maximum(powers - powers[:, None], 0)
