"""Summaries of LLS's moments: singular values, the frequency matrix and the paper's main system."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from latentzoo.backend.indicators import Indicators, row_slices
from latentzoo.data.messages import share
from latentzoo.inference.moments.covariance import wilson
from latentzoo.inference.moments.moments import Sample
from latentzoo.inference.moments.plane import Plane, residual_spectrum
from latentzoo.inference.moments.rank import minor_spectrum
from latentzoo.inference.moments.scores import project

_MOST_RESPONSES = 4000


def singular_values(sample: Sample, plane: Plane, rule: str, count: int) -> pd.DataFrame:
    """Tabulate the singular values by the number of types that each would bring. Centring leaves
    none for the first type."""
    if len(sample.layout.varying) < 2:
        raise ValueError("The moments are of pairs of items, and only one item varies.")
    covariance, first = sample.covariance(), 1 if rule == "minor" else 2
    if rule == "minor":
        values, threshold = minor_spectrum(covariance)
    else:
        loadings = covariance.rotation.from_others(plane.directions[sample.layout.others])
        values, threshold = np.linalg.svdvals(loadings) ** 2, covariance.threshold
        if (further := min(count, covariance.size) - len(values)) > 0:
            rest = residual_spectrum(covariance, loadings, further)[0]
            values = np.append(values, np.maximum(rest, 0))
    index = pd.RangeIndex(first, first + len(values[:count]), name="n_types")
    return pd.DataFrame({"singular_value": values[:count], "threshold": threshold}, index)


def frequencies(
    sample: Sample,
    plane: Plane,
    labels: pd.Index,
    items: Iterable[Hashable] | None,
    coverage: float,
) -> xr.Dataset:
    share("coverage", coverage)
    shown = np.flatnonzero(sample.responses._chosen(items)[sample.layout.item_of])
    if len(shown) > _MOST_RESPONSES:
        raise ValueError(
            f"The matrix is made for at most {_MOST_RESPONSES:,} responses, not {len(shown):,}. "
            "Choose some with items=[...]."
        )
    covariance, directions = sample.covariance(), plane.directions[shown]
    shares, sizes = covariance.frequencies(shown, shown)
    observed = np.where(sizes > 0, shares, np.nan)
    lower, upper = wilson(observed, sizes, ndtri(0.5 + coverage / 2))
    low, high = wilson(observed, sizes, 1)
    matrices = {
        "observed": observed,
        "lower": lower,
        "upper": upper,
        "error": (high - low) / 2,
        "completed": np.where(sizes > 0, observed, shares + directions @ directions.T),
    }
    coords = dict.fromkeys(["response", "response2"], labels[shown].to_numpy())
    variables = {name: (list(coords), values) for name, values in matrices.items()}
    return xr.Dataset(variables, coords).assign(marginal=("response", covariance.means[shown]))


def conditional_points(plane: Plane, sample: Sample, patterns: Indicators) -> np.ndarray:
    """Fit the plane to the other answers of the rows that match each partial pattern. Return
    (pattern, dimension) points, which are NaN where there are no such answers."""
    coding, parts = patterns.coding, []
    everything = np.arange(len(coding.item_of))
    for some in row_slices(len(patterns), max(len(sample.answers), len(everything)), 2**22):
        given = patterns.dense(everything, some).astype(float)
        matches = sample.answers.times(given.T) > given.sum(1) - 0.5
        counts = sample.answers.totals(matches.T * sample.weights)
        counts *= ~patterns.answered[some][:, coding.item_of]
        totals = coding.item_totals(counts)
        shares = totals / np.maximum(totals.max(1, keepdims=True), 1e-300)
        points = project(plane, counts / np.maximum(totals, 1e-300), shares).points
        parts.append(np.where(totals.any(1, keepdims=True), points, np.nan))
    return np.vstack(parts)
