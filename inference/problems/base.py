"""What every fitter is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from jaxtyping import Array
from numpyro.distributions import constraints

from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.layout import Side
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.quadrature import Quadrature
from latentzoo.inference.alignment import Alignment
from latentzoo.inference.problems.integration import adequate_level, total_error
from latentzoo.inference.symmetries import Symmetries
from latentzoo.inference.tuning.base import Tuning
from latentzoo.inference.tuning.general import BorrowedStarts
from latentzoo.inference.tuning.pilot import N_EXAMPLES, Pilot


class Likelihood(Protocol):
    """A pytree of data for compiled code. Its *units* are the independent rows or cases."""

    @property
    def chunks(self) -> Any:
        """Return the rows or cases in chunks, as `accumulate` takes them."""

    def _replace(self, *, chunks: Any) -> Self: ...

    def __call__(self, program: Any, params: Params) -> Array:
        """Return the weighted log-likelihood."""

    @property
    def size(self) -> float:
        """Return the total weight of the rows or cases."""

    def cost(self, program: Any) -> float:
        """Return about how many nanoseconds a CPU takes for the value and its gradient."""

    def memory(self, program: Any) -> float:
        """Return about how many bytes the value and gradient need, one chunk at a time."""

    def scaled(self, factors: np.ndarray) -> Self:
        """Return this likelihood with each row's or case's weight multiplied by `factors`."""


class Batch(Protocol):
    """A pytree of data for stochastic variational inference, which gives minibatches."""

    def select(self, picks: Array) -> Self:
        """Return a minibatch, weighted to stand for the whole; or with no `picks`, the whole."""

    def __call__(self, program: Any, params: Params) -> Array:
        """Return the weighted log-likelihood, or a lower bound on it."""

    @property
    def size(self) -> Array:
        """Return the total weight of the rows or cases."""


class StartSource(Protocol):
    """A source of starting values. Start number `index` depends only on the seed and the data, and
    not on the other starts."""

    @property
    def can_move(self) -> bool: ...

    def fresh(self, index: int) -> Params: ...

    def moved(self, index: int, solution: Params) -> Params: ...


class Terms(NamedTuple):
    log_likelihood: np.ndarray  # (unit,)
    memberships: np.ndarray  # (unit, class)


class RowView(NamedTuple):
    """The distinct rows of the data, whether or not they are independent."""

    codes: np.ndarray  # (row, item), on the data's scale
    side: Side
    of_row: np.ndarray  # for each of the user's rows, the index of its distinct row


class LatentPosterior(NamedTuple):
    """The posterior of some rows' latent variables, as nodes with probabilities."""

    rows: np.ndarray  # indices into the `RowView`
    latents: Params  # (row, node, ...); the first axis may have length 1
    probs: np.ndarray  # (row, node)


@dataclass(frozen=True)
class BaseProblem(ABC):
    """A program with its data, and its tuning."""

    tuning: Tuning
    _: KW_ONLY
    with_prior: bool = False  # whether the method uses the priors
    relative: Tuning | None = None  # of a simpler model, whose starts a generic tuning borrows
    seed: int = 0
    progress: bool = False
    start: Params | None = None  # the user's starting values
    pad_to: tuple[int, ...] = ()  # the sizes to pad to, which the problems of a batch share

    @property
    def program(self) -> SizedModel:
        return self.tuning.program

    @cached_property
    def pilot(self) -> Pilot:
        return Pilot(self.tuning, self.examples(), self.rng)

    @cached_property
    def levels(self) -> list[int]:
        """Return the quadrature levels for which `likelihood` has been called, and so for which
        code has been compiled."""
        return []

    def starts(self) -> StartSource:
        if not self.tuning.is_generic:
            return self.tuned_starts(self.tuning)
        if self.relative is None:
            return self.pilot
        return BorrowedStarts(
            self.tuning, self.relative, self.tuned_starts(self.relative), self.pilot
        )

    def site_scales(self) -> Params:
        """Return, for each unconstrained sample site, a step that moves a logit by about 1."""
        sites = {name: self.program.outline.parameters[name] for name in self.program.sample_sites}
        scales = {name: np.ones(site.free_shape) for name, site in sites.items()}
        if self.tuning.is_generic:  # the user's parameters may be on any scale
            steps = self.tuning.split(self.pilot.scale / 2)
            scales |= {n: steps[n] for n in sites if sites[n].support is type(constraints.real)}
        return scales

    def alignment(self, near: Params) -> Alignment:
        """Return the `Alignment`, using only those relabellings, sign changes and rotations that
        leave the model unchanged near these parameters."""
        program = self.program
        examples = self.examples() if self.tuning.is_generic else None
        changed = program.is_constrained or program.is_oblique != program.model._oblique
        if program.is_vetted and not changed and not (program.replaced and self.tuning.is_generic):
            return Alignment(self.tuning, Symmetries.assumed(program), examples)
        rows = self.examples() if not program.is_vetted or (changed and program.n_traits) else None
        symmetries = Symmetries.tested(self.tuning, near, rows, self.with_prior)
        return Alignment(self.tuning, symmetries, examples)

    @abstractmethod
    def examples(self) -> Rows:
        """Return `N_EXAMPLES` rows, drawn by their weights."""

    def _examples(self, codes: np.ndarray, weights: np.ndarray, side: Side) -> Rows:
        layout = self.program.layout
        picks = self.rng(10).choice(len(weights), N_EXAMPLES, p=weights / weights.sum())
        # The extremes of the side data too, lest a rare level of a covariate be missed.
        tables = [values.reshape(len(values), -1) for values in side.values()]
        extremes = [row for table in tables for row in (*table.argmin(0), *table.argmax(0))]
        picks[: len(extremes[: N_EXAMPLES // 2])] = extremes[: N_EXAMPLES // 2]
        codes, side = layout.encode(codes[picks]), {name: v[picks] for name, v in side.items()}
        values = np.where(answered := layout.answered(codes), codes, layout.stand_ins)
        return Rows(None, np.ones(N_EXAMPLES), None, side, values, answered)

    @property
    def offset(self) -> float:
        """Return the log-Jacobian that puts this problem's log-likelihood on the data's scale."""
        return 0.0

    def rng(self, *purpose: int) -> np.random.Generator:
        """Return a separate random stream for each `purpose`, so that none affects another."""
        return np.random.default_rng([self.seed, *purpose])

    @property
    @abstractmethod
    def weights(self) -> np.ndarray:
        """Return the weight of each independent unit: a row, or a case."""

    @cached_property
    def n_units(self) -> int:
        """Return the number of distinct rows or cases that a pass goes through."""
        return len(self.weights)

    @abstractmethod
    def tuned_starts(self, tuning: Tuning) -> StartSource:
        """Return the starting values of a family's own `tuning`."""

    @cached_property
    def quadrature(self) -> Any:
        return Quadrature.of(self.program)

    @property
    def has_bound(self) -> bool:
        """Return whether variational methods use Tipping's bound in place of the likelihood."""
        return False

    def cost(self, level: int) -> float:
        """Return the work of one pass over the data, under this `level` of the quadrature."""
        return self.quadrature.cost(self.program, level, self.n_units)

    @abstractmethod
    def weighted_terms(self, params: Params, level: int) -> np.ndarray:
        """Return each row's or case's weighted log-likelihood, at this quadrature `level`."""

    def adequate_level(self, examples: Sequence[Params], budget: float) -> int:
        """Return a quadrature level within `budget` that is accurate at the `examples`."""
        return adequate_level(self.quadrature, self.weighted_terms, self.cost, examples, budget)

    def quadrature_error(self, params: Params, level: int) -> float:
        """Return the change in the log-likelihood under a finer quadrature rule."""
        return self.under_finer_rule(params, level)[1] if self.program.has_quadrature else 0.0

    def under_finer_rule(self, params: Params, level: int) -> tuple[float, float, float]:
        """Return the log-likelihood under the next finer quadrature rule, its change from this
        `level`, and the error that this change suggests."""
        used, finer = (
            self.weighted_terms(params, at) for at in (level, self.quadrature.finer(level))
        )
        return float(finer.sum()), float((finer - used).sum()), total_error(finer - used)

    @property
    def default_starts(self) -> int:
        """Return the number of starts, for a search that does not work it out itself."""
        return 1

    @abstractmethod
    def units_at(self, params: Params, level: int | None = None) -> Terms:
        """Return each row's or case's log-likelihood and class probabilities. They come from one
        fixed quadrature rule, and so are smooth in the parameters."""

    @property
    @abstractmethod
    def by_row(self) -> RowView: ...

    @abstractmethod
    def latent_posterior(self, params: Params, rows: np.ndarray) -> Iterator[LatentPosterior]:
        """Yield the posterior of the latent variables of these rows of `by_row`, for consecutive
        parts of the rows."""

    def joint_posterior(
        self, params: Params, rows: np.ndarray, rng: np.random.Generator
    ) -> Iterator[LatentPosterior]:
        """Yield a posterior to draw from, in the form of `latent_posterior`. For rows that depend
        on each other, it may already be a single joint draw."""
        return self.latent_posterior(params, rows)

    def unit_bounds(self, params: Params) -> np.ndarray:
        """Return each row's or case's term of the `bound`."""
        return self.units_at(params).log_likelihood

    @abstractmethod
    def likelihood(self, level: int = 0) -> Likelihood: ...

    @abstractmethod
    def bound(self) -> Likelihood:
        """Return the likelihood, or the lower bound on it, that the variational methods use."""

    @abstractmethod
    def log_likelihood(self, params: Params, first: int | None = None) -> tuple[float, float]:
        """Return the accurate log-likelihood, and its estimated error. `first` is the quadrature
        level to start from, if one is known to be about fine enough."""

    @abstractmethod
    def batches(
        self, size: int | None, count: int, level: int | None = None
    ) -> tuple[Batch, Callable[[], np.ndarray]]:
        """Return the data, and a function that draws the indices of `count` minibatches of `size`
        rows or cases. A batch gives the likelihood at a quadrature `level`, or else the `bound`."""

    @abstractmethod
    def subsample(self, size: int) -> Self:
        """Return the problem on `size` rows or cases, drawn in proportion to their weights."""

    @abstractmethod
    def scrambled(self, size: int) -> Self:
        """Return a problem of `size` random rows or cases, which keep their side data and gaps but
        get random answers."""

    def _random_answers(self, codes: np.ndarray) -> np.ndarray:
        layout, rng = self.program.layout, self.rng(19)
        found = rng.integers(layout.sizes, size=codes.shape).astype(codes.dtype)
        for item in layout.measured:
            found[:, item] = rng.choice(np.unique(np.nan_to_num(codes[:, item])), len(codes))
        return np.where(layout.answered(codes), found, codes)

    @abstractmethod
    def tempered(self, power: float) -> Self:
        """Return the problem with its likelihood raised to this `power`."""

    def weighted_as(self, whole: "BaseProblem") -> Self:
        """Return this subsample with its weights scaled up to the total of the `whole` problem."""
        return self if self is whole else self.tempered(whole.weights.sum() / self.weights.sum())

    def without_within_weights(self) -> Self:
        """Return the problem with the rows of a case weighted alike."""
        return self

    @abstractmethod
    def warnings(self, n_parameters: int) -> list[str]:
        """Return warnings about a model that is too large for the data."""


class Run(NamedTuple):
    """The state in which one run of an optimiser ended."""

    params: Params
    value: float
    steps: int
    converged: bool


@dataclass(frozen=True)
class Outcome:
    """A fitter's result. Draws and sampler statistics have leading dimensions (chain, draw)."""

    params: Params
    converged: bool
    starts: pd.DataFrame
    optima: list[Params]  # in the order of their numbers in `starts`
    bound: float | None = None
    log_likelihood: tuple[Any, float] | None = None  # if known: (the value or None, its error)
    draws: Params | None = None
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    pareto_k: float | None = None
    modes: list[list[Any]] | None = None  # each posterior mode's optimum, share and share's error

    def shifted(self, offset: float) -> "Outcome":
        """Add a log-likelihood `offset` to the objectives, the bound and sampler statistics."""
        signs, stats = {"lp": 1, "energy": -1}, self.sample_stats
        moved = {name: stats[name] + sign * offset for name, sign in signs.items() if name in stats}
        return replace(
            self,
            starts=self.starts.assign(objective=self.starts["objective"] + offset),
            bound=None if self.bound is None else self.bound + offset,
            sample_stats=stats | moved,
        )
