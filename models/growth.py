"""The growth mixture of Verbeke and Lesaffre (1996) and of Muthén and Shedden (1999).

A case of class k has coefficients that are normal with means[k] and covariances[k]. Its outcome at
time t is the polynomial in t with those coefficients, plus normal noise. A fit integrates the
coefficients out exactly.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from scipy.special import comb

from latentzoo.backend.coding import Params
from latentzoo.backend.layout import Layout
from latentzoo.backend.parameters.axes import Dims
from latentzoo.backend.parameters.priors import Priors
from latentzoo.backend.parameters.ranges import Covariances, Range
from latentzoo.backend.parameters.regression import Regression
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.reading.sites import computed
from latentzoo.data.messages import listing
from latentzoo.data.nesting import Design
from latentzoo.data.new_data import as_waves
from latentzoo.data.responses import Responses
from latentzoo.models.base import Model, Units
from latentzoo.models.family import Family
from latentzoo.models.sites import Part, each, sample_correlations

_MOST_CANCELLED = 1e10  # the most cancellation allowed in moving a variance from time 0 to the mean


@dataclass(frozen=True, kw_only=True)
class GrowthPriors(Priors):
    """The hyperparameters of `GrowthMixture`, for the standardised outcome and time.

    Args:
        weight_concentration: Of the symmetric Dirichlet prior on the class weights.
        mean_scale: Of the normal prior, centred on 0, on a coefficient's mean.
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
) -> None:
    """State the growth mixture. The data's first two dimensions are (case, wave).

    `coefficient_model` samples each class's means of the polynomial's coefficients and the Cholesky
    factors of any covariances, and gives the matrix that takes coefficients to the user's time 0.
    """
    of_weights = dist.Dirichlet(np.full(n_classes, priors.weight_concentration))
    weights = numpyro.sample("weights", of_weights)
    log_odds = class_regression()
    means, factors, to_time_zero = coefficient_model()
    of_noise = dist.InverseGamma(priors.noise_shape, priors.noise_rate).expand(noise_shape)
    noise = numpyro.sample("noise_variances", of_noise.to_event())

    with numpyro.plate("case", answers.shape[0], dim=-2):
        logits = jnp.log(weights) + (0 if covariates is None else log_odds(covariates[:, :1]))
        member = numpyro.sample("class", dist.Categorical(logits=logits))
        coefficients, size = means[member], means.shape[1]
        if factors is not None:
            standard = numpyro.sample("random_effects", dist.Normal().expand([size]).to_event())
            coefficients += (factors[member % len(factors)] * standard[..., None, :]).sum(-1)
        numpyro.deterministic("coefficients", coefficients @ to_time_zero.T)
        with numpyro.plate("situation", answers.shape[1], dim=-1):
            curve: Any = sum(coefficients[..., k] * time**k for k in range(size))
            deviation = jnp.sqrt(noise)[(member % len(noise), situation)[: noise.ndim]]
            outcome = dist.Normal(curve[..., None], deviation[..., None]).to_event(1)
            numpyro.sample("responses", outcome, obs=answers)


@dataclass(frozen=True, repr=False)
class GrowthMixture(Family):
    """Classes of cases, each with its own trajectory of one continuous outcome.

    It takes `Responses` with `time`; or a wide table without, whose columns are the times 0, 1, ...
    The parameters are `weights` (class), the coefficients' `means` (class, power) and `covariances`
    (class, power, power2), and `noise_variances` (class; by time too if they differ so).

    Args:
        n_classes: The number of classes.
        degree: Of the polynomial: 1 is a straight line.
        random_effects: The coefficients' covariance is "shared" by the classes, or "free". With
            "none" they do not vary within a class, which is latent class growth analysis.
        noise: Its variance is "shared", or differs by "time", by "class" or by both ("free").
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
    priors: GrowthPriors | Mapping[str, Any] = GrowthPriors()

    _numeric_kinds: ClassVar = ("continuous",)
    _roles: ClassVar = (*Model._roles, "case", "time", "situation")

    function = staticmethod(growth_mixture)

    def program(  # type: ignore[override]
        self, answers: Array, layout: Layout, situation: Array, time: Array, class_covariates: Array
    ) -> None:
        """Run the model's `function`, on a standardised `time` that counts from its mean."""
        data = answers, situation, time[..., 0], class_covariates
        type(self).function(*data, **self._keywords(layout))

    def _keywords(self, layout: Layout) -> dict[str, Any]:
        return {
            "n_classes": self.n_classes,
            "noise_shape": self._noise_shape(layout),
            "priors": self._hyperparameters,
            "class_regression": self._regression(layout).sample,
            "coefficient_model": partial(self._coefficient_model, layout.time_centre),
        }

    def _coefficient_model(self, time_centre: float) -> tuple[Array, Array | None, np.ndarray]:
        """Sample the coefficients' means and covariances. The priors apply at the mean time, and
        the parameters refer to time 0, which is `time_centre` standard deviations earlier."""
        priors, size, n_sets = self._hyperparameters, self.degree + 1, self._n_covariances
        uncentred, centred = (_shifted(size, sign * time_centre) for sign in (-1, 1))
        reach = (1 + abs(time_centre)) ** self.degree  # widens the priors under constraints
        of_means = each(dist.Normal(0, priors.mean_scale), self.n_classes, size)
        means = computed(
            "means",
            numpyro.sample("centred_means", of_means) @ uncentred.T,
            lambda params: {"centred_means": params["means"] @ centred.T},
            lambda: Range(
                prior=dist.Normal(0, reach * priors.mean_scale), sources=("centred_means",)
            ),
        )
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
        self._set_priors()

    @property
    def _n_covariances(self) -> int:
        return {"none": 0, "shared": 1, "free": self.n_classes}[self.random_effects]

    @property
    def _by_time(self) -> bool:
        return self.noise in ("time", "free")

    def _noise_shape(self, layout: Layout) -> tuple[int, ...]:
        n_sets = self.n_classes if self.noise in ("class", "free") else 1
        return (n_sets, layout.n_situations or 1)[: 1 + self._by_time]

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
        if [item.kind for item in items] != ["continuous"]:
            raise ValueError(
                f"GrowthMixture takes one continuous outcome, and the items are "
                f"{listing(f'{item.name} ({item.kind})' for item in items)}. Name it in items=, "
                "and in continuous= if it holds whole numbers."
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
        covariates = [list(roles.get("covariates", ())), (), ()]
        design = Design.of(responses, covariates, self._by_time, True, time=[column.name])
        if len(design.situations) > 2 * roles["case"].iloc[:, 0].value_counts().max() + 10:
            raise ValueError(
                f"noise={self.noise!r} would give each of {len(design.situations):,} times a "
                "variance. Where times differ between cases, name the column of waves in "
                "situation= too."
            )
        (centre,), (spread,) = design.others["time"][1:]
        far = (centre / spread) ** (2 * self.degree) > _MOST_CANCELLED
        return Layout.of(
            responses,
            design=design,
            n_covariates=(("class_covariates", len(design.for_classes.labels)), ("time", 1)),
            n_situations=len(design.situations),
            in_waves=True,
            time_centre=float(centre - far * column.min()) / spread,
        )

    def _warnings(self, program: SizedModel, responses: Responses) -> list[str]:
        (centre,), (spread,) = program.layout.nesting.others["time"][1:]
        origin = centre - spread * program.layout.time_centre
        note = f"The times are far from 0, so the polynomial is in the time since {origin:.10g}."
        notes = super()._warnings(program, responses)
        return [*notes, note] if abs(origin) > 1e-6 * spread else notes

    def _example_side(self) -> dict[str, Any]:
        return {"n_covariates": (("class_covariates", 1), ("time", 1)), "n_situations": 2}

    def _dims(self, layout: Layout) -> Dims:
        dims: Dims = {"weights": ("class",), "means": ("class", "power")}
        dims |= {"covariances": ("class", "power", "power2")} if self._n_covariances else {}
        noise = {"noise_variances": ("class", "time")[: 1 + self._by_time]}
        return dims | noise | self._regression(layout).dims

    def _labels(self, layout: Layout) -> dict[str, Any]:
        design, powers = layout.nesting, range(self.degree + 1)
        labels = {"time": design.situations, "class_covariate": design.for_classes.labels}
        return labels | {"power": powers, "power2": powers}

    def _units(self, layout: Layout) -> Units:
        design, (centre, spread) = layout.nesting, layout.standardisation[:, 0]
        factors = spread / design.others["time"].spreads ** np.arange(self.degree + 1)
        return super()._units(layout) | {
            "means": (centre * np.eye(self.degree + 1)[0], factors),
            "covariances": (0, np.outer(factors, factors)),
            "noise_variances": (0, spread**2),
        }

    def _from_centred(self, layout: Layout, params: Params) -> Params:
        uncentred = _shifted(self.degree + 1, -layout.time_centre)
        moved = {"means": params["means"] @ uncentred.T}
        if self._n_covariances:
            moved["covariances"] = uncentred @ params["covariances"] @ uncentred.T
        return params | moved

    def _count(self, layout: Layout) -> tuple[int, int]:
        size, n_sets = self.degree + 1, self._n_covariances
        n_noises, *n_times = self._noise_shape(layout)
        parts = [
            (self.n_classes, size),
            (n_sets, size * (size + 1) // 2),
            (n_noises, sum(n_times) or 1),
        ]
        total = self.n_classes - 1 + self._regression(layout).n_effects
        return total + sum(n * copies for n, copies in parts), sum(
            copies for n, copies in parts if n > 1
        )

    def _simplest(self) -> Model:
        if self.n_classes > 1:
            return self
        random_effects = self.random_effects.replace("free", "shared")
        noise = "time" if self._by_time else "shared"
        return replace(self, random_effects=random_effects, noise=noise)


def _shifted(size: int, origin: float) -> np.ndarray:
    """Return the matrix that re-expresses a polynomial's coefficients in time since `origin`."""
    powers = np.arange(size)
    return comb(powers, powers[:, None]) * origin ** np.maximum(powers - powers[:, None], 0)
