"""The method of moments, from the data to the types."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from latentzoo.backend.coding import Params
from latentzoo.backend.indicators import Indicators
from latentzoo.backend.layout import Layout
from latentzoo.data.messages import listing
from latentzoo.data.responses import Responses
from latentzoo.inference.moments import basis, rank
from latentzoo.inference.moments.covariance import Covariance
from latentzoo.inference.moments.ideal_profiles import as_probabilities
from latentzoo.inference.moments.plane import Plane, Solution, find_plane
from latentzoo.inference.moments.scores import locate
from latentzoo.models.lls import LLS, with_gap_levels

MOST_ESTIMATED_TYPES = 30


@dataclass(frozen=True)
class Sample:
    """The distinct rows of `responses`, in LLS's `layout`."""

    layout: Layout
    responses: Responses

    @cached_property
    def answers(self) -> Indicators:
        return Indicators(self.layout, self.layout.encode(self.responses._patterns.codes))

    @property
    def weights(self) -> np.ndarray:
        return self.responses._patterns.weights

    def covariance(self) -> Covariance:
        units = self.responses._units
        return Covariance(self.answers, self.weights, np.bincount(units.places, units.squares))


@dataclass(frozen=True)
class Moments:
    """The plane fitted to the data's moments, and the `model` with its number of types."""

    model: LLS
    sample: Sample
    solution: Solution
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, model: LLS, responses: Responses, method: str = "moments") -> "Moments":
        if method != "moments" and model.basis != "pure":
            raise ValueError(
                f"basis= is for method='moments'. Under {method!r} the likelihood places the types."
            )
        model._check_items(responses)
        layout = replace(model, n_types=model.n_types or 1)._layout(responses)
        sample, wanted = Sample(layout, responses), model.n_types
        covariance, most = sample.covariance(), rank.most_types(sample.answers, sample.weights)
        if wanted is None and model.rank_rule == "minor" and most > 1:
            values, threshold = rank.minor_spectrum(covariance)
            wanted = int(np.clip(np.count_nonzero(values > threshold), 1, most))
        if wanted is not None and wanted > most:
            raise _too_many(wanted, most, "The pairs of items that were answered together identify")
        solution = find_plane(covariance, wanted or min(most, MOST_ESTIMATED_TYPES), not wanted)
        found = solution.plane.n_types
        if model.n_types is not None and found < model.n_types:
            raise _too_many(model.n_types, found, "The associations between the items span")
        warnings = _warnings(sample, covariance, solution.plane, model.n_types is None, most)
        return cls(replace(model, n_types=found), sample, solution, tuple(warnings))

    @property
    def plane(self) -> Plane:
        return self.solution.plane

    @cached_property
    def cloud(self) -> np.ndarray:
        """Return the rows' points in the plane, shrunk to its centre if they have few answers."""
        return locate(self.plane, self.sample.answers, shrunk=True).points

    def types(self, rng: np.random.Generator) -> np.ndarray:
        """Return the (type, dimension) basis that the model asks for."""
        model, plane, sample = self.model, self.plane, self.sample
        if model._profiles:
            items = with_gap_levels(sample.layout)
            profiles = as_probabilities(model._profiles, items, plane.centre)
            return basis.ideal_types(plane, profiles, [name for name, _ in model._profiles])
        if plane.n_types == 1:
            return np.zeros((1, 0))
        if model.basis == "clusters":
            points = locate(plane, sample.answers).within(*plane)
            return basis.cluster_means(points, sample.weights, rng)
        return basis.pure_types(plane, self.cloud, sample.weights)

    def params(self, types: np.ndarray) -> Params:
        """Return the parameters for these `types`. The concentration is that of a Dirichlet with
        the LLS scores' total variance, or 0 if there is no such Dirichlet."""
        weights, slopes = basis.barycentric(types)
        spread = (1 - weights @ weights) / (slopes**2).sum() if len(types) > 1 else 2.0
        return {
            "weights": weights,
            "basis": np.clip(self.plane.at(types), 0, 1),
            "covariances": slopes @ slopes.T,
            "concentration": np.array(max(spread - 1, 0)),
        }


def plane_of(reported: Params) -> tuple[Plane, np.ndarray]:
    """Return the plane, and the (type, dimension) slopes that turn its points into LLS scores."""
    values, vectors = np.linalg.eigh(reported["covariances"])
    slopes = (vectors * np.sqrt(np.maximum(values, 0)))[:, 1:]
    return Plane(reported["weights"] @ reported["basis"], reported["basis"].T @ slopes), slopes


def _too_many(wanted: int, most: int, reason: str) -> ValueError:
    return ValueError(f"{reason} at most {most} type(s), not n_types={wanted}.")


def _warnings(
    sample: Sample, covariance: Covariance, plane: Plane, estimated: bool, most: int
) -> list[str]:
    warnings, count = [], plane.n_types
    if estimated and count == min(most, MOST_ESTIMATED_TYPES):
        limit = "these items can identify" if count == most else "are ever estimated"
        warnings.append(f"The estimate of {count} type(s) is the most that {limit}.")
    if estimated and sample.responses._units.clusters is not None:
        warnings.append(
            "The estimate of the number of types takes no account of the clusters, so it may be "
            "too high. Compare numbers of types with lz.select(..., method='ml')."
        )
    if count == 1:
        return warnings
    if weak := np.count_nonzero((plane.directions**2).sum(0) <= covariance.threshold):
        warnings.append(
            f"Only {count - weak} of the {count} types stand clear of the sampling error of the "
            "moments; see fit.singular_values()."
        )
    if len(apart := rank.unlinked_items(sample.answers, sample.weights)):
        names = [sample.responses.items[place].name for place in apart]
        warnings.append(
            f"No rows link {listing(names)} to the other items, so how the types pair up across "
            "the two sets is arbitrary."
        )
    return warnings
