"""The two forms of `priors=`: a family's own hyperparameters, or a prior for each parameter."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist

from latentzoo.backend.parameters import stock


class Priors:
    """The base class of a family's frozen dataclass of positive hyperparameters."""

    def __post_init__(self: Any) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not isinstance(value, Real) or not 0 < float(value) < np.inf:
                raise ValueError(f"{field.name} must be a positive number, not {value!r}.")
            object.__setattr__(self, field.name, float(value))


@dataclass(frozen=True)
class NotSaved:
    """Stands for the user's code in a fit that was opened without it.

    As a prior, it only names the sites that the code had, given as JSON with their shapes.
    """

    name: str
    description: str = "{}"

    def __call__(self) -> None:
        for site, shape in json.loads(self.description).items():
            numpyro.sample(site, dist.Normal().expand(shape).to_event())

    def error(self) -> ValueError:
        return ValueError(
            f"This needs the code of {self.name!r}, which a saved fit does not hold. Open the fit "
            "with lz.load(path, model=...)."
        )


class PriorMap(Mapping[str, Any]):
    """A map from parameters to their priors: distributions, or functions that sample them. Equal
    maps have equal hashes."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given = dict(given)
        self.descriptions: dict[str, Any] = {}  # of the priors that are NumPyro's own distributions
        for name, prior in self._given.items():
            if not isinstance(name, str) or isinstance(prior, type) or not callable(prior):
                raise TypeError(
                    "priors maps a parameter's name to a NumPyro distribution, as in {'slopes': "
                    "dist.Normal(0, 1)}, or to a function that samples it; "
                    f"not {name!r} to {prior!r}."
                )
            if isinstance(prior, dist.Distribution) and (description := stock.describe(prior)):
                self.descriptions[name] = description

    def fresh(self, name: str) -> Any:
        """Return the prior, built anew if it can be, so that it takes the precision of the fit."""
        return stock.rebuild(self.descriptions[name]) if name in self.descriptions else self[name]

    def shown(self, name: str) -> str:
        prior = self[name]
        if isinstance(prior, dist.Distribution):
            return stock.formula(prior)
        if isinstance(prior, NotSaved):
            return prior.name
        return getattr(prior, "__name__", repr(prior))

    def __getitem__(self, name: str) -> Any:
        return self._given[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PriorMap) and self._key == other._key

    def __hash__(self) -> int:
        return hash(tuple(sorted(self)))

    def __repr__(self) -> str:
        return f"{{{', '.join(f'{name!r}: {self.shown(name)}' for name in self)}}}"

    @property
    def _key(self) -> dict[str, Any]:
        code = {name: id(p) if isinstance(p, dist.Distribution) else p for name, p in self.items()}
        return code | self.descriptions
