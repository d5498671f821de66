"""Forecasts of each case's states and outcomes, with their intervals."""

from operator import itemgetter
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from latentzoo.backend.coding import Params
from latentzoo.backend.layout import Side, level_labels
from latentzoo.backend.nested_posterior import ahead
from latentzoo.backend.panel import Panel
from latentzoo.data.messages import listing, warn
from latentzoo.data.nesting import Nested
from latentzoo.data.responses import Responses
from latentzoo.data.waves import continued
from latentzoo.inference.draws import unstack
from latentzoo.inference.estimation import GIVEN
from latentzoo.inference.results.curvature import Curvature
from latentzoo.inference.results.result import Result

_MOST_DRAWS = 400
_SIMULATED = 10_000  # values behind each prediction interval
_FEWEST_NODES, _MOST_NODES = 64, 2048  # random values of a case's effects, under each draw
_MOST_ROWS, _MOST_VALUES = 1024, 1e7  # in one chunk of cases
_GOLDEN = (5**0.5 - 1) / 2  # the fractional parts of its multiples are evenly spread
_STEP = 1e-3  # of a finite difference, in standard errors


def forecast(fit: Result, times: Any, responses: Responses, prob: float) -> xr.Dataset:
    """Return the result of `HierarchicalFit.forecast`."""
    times, data, waves, side = horizon(fit, times, responses)
    found = _by_case(fit, data, waves, side, [(1 - prob) / 2, (1 + prob) / 2])
    layout, order = fit._program.layout, data.appearance
    states, expected = np.split(found[order].swapaxes(0, 1), [-len(layout.item_of)], -1)
    labels = [one for item in layout.items for one in level_labels([item]) or (item.name,)]
    axes, arrays = [("case", data.labels[order].rename("case")), ("time", times)], {}
    for name, values in zip(("expected", "lower", "upper"), expected, strict=True):
        index = pd.Index(labels, name="response", tupleize_cols=False)
        arrays[name] = xr.DataArray(layout.in_user_units(values), [*axes, index])
    for name, values in zip(("probs", "lower", "upper"), states, strict=True):
        if fit._program.has_chain:
            arrays[f"state_{name}"] = xr.DataArray(values, [*axes, fit._coordinates["state"]])
    return xr.Dataset(arrays)


def _by_case(fit: Result, data: Nested, waves: np.ndarray, side: Side, tails: list) -> np.ndarray:
    """Return the forecasts and the two ends of their intervals, as (case, 3, time, column)."""
    problem, program, layout = fit._problem(), fit._program, fit._program.layout
    n_cases = max(_MOST_VALUES // (_SIMULATED * len(waves) * len(layout.sizes)), 1)
    most_rows = int(min(n_cases * data.sizes.mean(), _MOST_ROWS))
    panel = Panel.of(program, data, most_rows, (0, waves.max() + 1, 0, 0, 0))
    draws, quadrature = unstack(fit._ensemble, _MOST_DRAWS), problem.quadrature
    level, rng = problem.prediction_level(draws[0]), problem.rng(22)
    count = _SIMULATED // len(draws)
    has_probs = program.has_chain or not layout.is_measured.all()
    steps = _steps(fit) if has_probs and fit._draws is None else []
    n_nodes = min(max(2 ** count.bit_length(), _FEWEST_NODES), _MOST_NODES)
    exact = [(params, quadrature.rule(level), 0) for params in draws + steps]
    random = [(one, quadrature.drawing_rule(level, n_nodes, rng), rng.random()) for one in draws]
    exact, random = (jax.tree.map(lambda *each: np.stack(each), *one) for one in (exact, random))
    noise = ndtri(np.arange(1, 1 + len(draws) * count) * _GOLDEN % 1).reshape(-1, 1, 1, count, 1)
    is_count = np.isin(layout.measured, layout.counts)

    parts, (chunk_of, slots) = [], np.divmod(panel.cases, panel.chunks.weights.shape[1])
    for number in range(chunk_of.max() + 1):
        cases = np.resize(np.flatnonzero(chunk_of == number), panel.chunks.weights.shape[1])
        chunk = jax.tree.map(itemgetter(number), panel.chunks)
        given = chunk, waves, {name: values[cases] for name, values in side.items()}
        found = np.asarray(ahead(program, 0, exact, *given))
        ends = _wald(found, tails) if fit._draws is None else np.quantile(found, tails, 0)
        if layout.measured.size:
            means, deviations = map(np.asarray, ahead(program, count, random, *given))
            values = means + deviations * noise
            values[..., is_count] = rng.poisson(np.fmin(means[..., is_count], 1e15))
            places = layout.item_of.searchsorted(layout.measured) - len(layout.item_of)
            ends[..., places] = np.quantile(values, tails, (0, 3), method="inverted_cdf")
        parts.append([found[: len(draws)].mean(0), *ends])
    return np.array(parts)[chunk_of, :, slots]


def horizon(
    fit: Result, times: Any, responses: Responses
) -> tuple[pd.Index, Nested, np.ndarray, Side]:
    """Return the checked `times`, the cases, the wave whose state applies at each time, and the
    (case, time, ...) side data, with the covariates of a case's latest row or else of its first."""
    program, design = fit._program, fit._program.layout.nesting
    times = pd.Index(times if np.ndim(times) else [times]).rename("time")
    if not (program.is_vetted and design.in_waves):
        raise TypeError("Forecasts are for the functions of GrowthMixture and LatentTransition.")
    if not len(times) or times.hasnans or not times.is_unique:
        raise ValueError(f"times must be one or more different times, not [{listing(times)}].")
    last, unseen = len(fitted := design.situations) - 1, design.unseen_waves(responses)
    if program.has_chain:
        design = design._replace(situations=continued(fitted, pd.Index([*times, *unseen])))
        data, waves = design.nest(responses), design.situations.get_indexer(times)
        side, apart = {"situation": waves}, data.situations[:, None] - waves
        needed = data.situations[:, None] == np.union1d(waves, range(last + 1, waves.max()))
    else:
        if times.dtype.kind not in "iuf" or not np.isfinite(times).all():
            raise ValueError(f"times must be finite numbers, as in the data, not {listing(times)}.")
        data = design._replace(situations=fitted.append(unseen)).nest(responses)
        scale, waves = design.others["time"], np.zeros(len(times), int)
        side = {"time": (times.to_numpy(float)[:, None] - scale.centres) / scale.spreads}
        apart = (data.given["time"] - side["time"].T).round(9)
        needed, situations = apart == 0, np.full(len(times), last + 1)
        if last > 0 and not responses._roles.keys() >= {"time", "situation"}:
            situations = (fitted.searchsorted(times, "right") - 1).clip(0) + (times > fitted[-1])
        given = np.maximum.reduceat(np.where(needed, data.situations[:, None], -1), data.firsts)
        side["situation"] = np.where(given < 0, situations, given)
    by_wave = {"time", "to_time"} & {*sum(program.dims.values(), ())}
    if by_wave and (side["situation"].max() > last or len(unseen)):
        warn(f"Parameters that differ by wave are taken from the last one, {listing(fitted[-1:])}.")
    varies = _covariates_vary(data) or _covariates_vary(fit._nested)  # type: ignore[attr-defined]
    if varies and not np.logical_or.reduceat(needed, data.firsts).all():
        warn(
            "Covariates that vary in time are held at each case's latest values. To give others, "
            "add rows to the data that have those times and no answers."
        )
    side["situation"] = np.minimum(side["situation"], last)
    rows = data.firsts[:, None] + np.maximum(np.add.reduceat(apart <= 0, data.firsts) - 1, 0)
    latest = {name: values[rows] for name, values in data.side.items()}
    side = {name: np.broadcast_to(values, latest[name].shape) for name, values in side.items()}
    return times, data, waves, latest | side


def _covariates_vary(data: Nested) -> bool:
    covariates = np.hstack([data.state_covariates, data.mean_covariates])
    return bool((covariates != covariates[data.firsts[data.cases]]).any())


def _steps(fit: Result) -> list[Params]:
    """Return the maximum, and a short step from it along each independent direction of error."""
    if fit.method == GIVEN or not fit.n_parameters:
        return [fit._estimate]
    curvature = Curvature.of(fit)
    axes = curvature.axes @ curvature.sandwich(fit) if fit._units.is_survey else curvature.axes
    points = curvature.point + _STEP * np.vstack([0 * curvature.point, axes.T])
    return [*map(curvature.objective.tuning.from_free, points)]


def _wald(probs: np.ndarray, tails: list[float]) -> np.ndarray:
    """Return the delta method's intervals, from the probabilities at the estimate and then at its
    `_steps`. They are symmetric in the arcsine of the root, which stays finite at 0 and 1."""
    angles = np.arcsin(np.sqrt(probs.clip(0, 1)))
    errors = np.linalg.norm(angles[2:] - angles[1:2], axis=0) / _STEP
    return np.sin((angles[0] + np.multiply.outer(ndtri(tails), errors)).clip(0, np.pi / 2)) ** 2
