"""A model as an estimator for scikit-learn, which need not be installed."""

import sys
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import fields, is_dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from latentzoo.data.frames import as_frame
from latentzoo.data.messages import choice, listing, suggestion
from latentzoo.data.responses import Responses
from latentzoo.inference.fitting import fit
from latentzoo.inference.registry import entry_of, latents_of, resolve
from latentzoo.inference.results.fit import Fit
from latentzoo.models.base import Model

_SETTINGS = ("model", "method", "seed", "options")


class Estimator:
    """A model for scikit-learn's `Pipeline`, `clone`, `cross_val_score` and `GridSearchCV`.

    A search can vary `model`, or its settings under names such as `model__n_classes`. `score` is
    the mean log-likelihood, so that cross-validation chooses the model that predicts best.

    Args:
        model: Any model whose rows are independent: not `HierarchicalMixture`, `GrowthMixture` or
            `LatentTransition`.
        method, seed: As in `lz.fit`.
        options: A mapping of the other arguments of `lz.fit`, such as `{"starts": 10}`.

    Attributes:
        fit_: The `Fit`, once `fit` has been called.
        labels_: The likeliest class of each training row.
        classes_: The labels of the classes, in the order of `predict_proba`'s columns.
        n_features_in_, feature_names_in_: The training columns, as in scikit-learn.

    Example:
        >>> lz.Estimator(lz.LCA(2)).fit(votes).transform(votes.head())
    """

    def __init__(
        self,
        model: Model,
        method: str | None = None,
        seed: int = 0,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.model, self.method, self.seed, self.options = model, method, seed, options

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model.

        Args:
            X: A table, as for `lz.fit`. Give text a categorical dtype, so that the fit knows the
                levels that only held-out rows have.
            y: Not used.
            sample_weight: A weight for each row, as `weights=` of `Responses` takes them.

        Returns:
            The estimator.
        """
        resolve(self.model, self.method, {})
        has_cases = isinstance(X, Responses) and latents_of(self.model, X) == "nested"
        if has_cases or entry_of(self.model).latents == "nested":
            raise TypeError("scikit-learn needs a result for each row, so use lz.fit for cases.")
        X = data = _checked(X, 2)
        if sample_weight is not None:
            if not np.asarray(sample_weight).any():
                raise ValueError("Every sample_weight is zero, so no row counts.")
            if isinstance(X, Responses) or "sample_weight" in as_frame(X):
                raise ValueError("With sample_weight=, X must be a table of the items alone.")
            weighted = as_frame(X).assign(sample_weight=np.asarray(sample_weight))
            data = Responses(weighted, weights="sample_weight")
        options: dict[str, Any] = {"progress": False} | dict(self.options or {})
        self.fit_ = fit(self.model, data, self.method, seed=self.seed, **options)
        columns = X._item_index if isinstance(X, Responses) else as_frame(X).columns
        self.n_features_in_ = len(columns)
        vars(self).pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.asarray(columns, object)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Assign each row to its most probable class.

        Args:
            X: A table with the fitted items.

        Returns:
            A (row,) array of class numbers, or of the labels of known classes.
        """
        return self._fitted.predict(self._like_training(X)).to_numpy(copy=True)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each row's probability of each class.

        Args:
            X: A table with the fitted items.

        Returns:
            A (row, class) array.
        """
        return self._fitted.predict_proba(self._like_training(X)).to_numpy(copy=True)

    def transform(self, X: Any) -> Any:
        """Each row's probabilities of the classes, if there are several, and its trait scores.

        Args:
            X: A table with the fitted items.

        Returns:
            A (row, feature) array, or the DataFrame that `set_output` or scikit-learn's
            `transform_output` asks for.
        """
        parts = [getattr(self._fitted, name)(self._like_training(X)) for name in self._parts]
        table = pd.concat(parts, axis=1).set_axis(self.get_feature_names_out(), axis=1)
        default = sys.modules["sklearn"].get_config() if sys.modules.get("sklearn") else {}
        chosen = getattr(self, "_sklearn_output_config", {})
        kind = chosen.get("transform", default.get("transform_output"))
        if kind == "polars":
            import polars

            return polars.DataFrame(table.to_numpy(), list(table), orient="row")
        return table if kind == "pandas" else table.to_numpy(copy=True)

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Fit, and then transform the same rows.

        Args:
            X, y, sample_weight: As in `fit`.

        Returns:
            What `transform` does.
        """
        return self.fit(X, y, sample_weight).transform(X)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and then assign the same rows to classes.

        Args:
            X, y, sample_weight: As in `fit`.

        Returns:
            What `predict` does.
        """
        return self.fit(X, y, sample_weight).labels_

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-probability of each row's answers.

        Args:
            X: A table with the fitted items.

        Returns:
            A (row,) array.
        """
        return self._fitted.score_samples(self._like_training(X)).to_numpy(copy=True)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-probability of the rows; higher is better.

        Args:
            X, y, sample_weight: As in `fit`.

        Returns:
            A number.
        """
        return float(np.average(self.score_samples(X), weights=sample_weight))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns of `transform`.

        Args:
            input_features: Not used.

        Returns:
            An array of names such as "class_0" and "trait_0".
        """
        axes = [self._fitted._coordinates[axis] for axis in self._parts.values()]
        return np.array([f"{axis.name}_{label}" for axis in axes for label in axis], object)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The estimator's settings.

        Args:
            deep: Whether to include those of the model.

        Returns:
            A dict by name.
        """
        given = {name: getattr(self, name) for name in _SETTINGS}
        nested: Any = fields(self.model) if deep and is_dataclass(self.model) else ()
        return given | {f"model__{f.name}": getattr(self.model, f.name) for f in nested if f.init}

    def set_params(self, **params: Any) -> Self:
        """Change settings.

        Args:
            **params: By the names of `get_params`.

        Returns:
            The estimator.
        """
        vars(self).update({name: params.pop(name) for name in _SETTINGS if name in params})
        for name in params.keys() - (known := self.get_params()).keys():
            raise ValueError(
                f"There is no setting {name!r}.{suggestion(name, known)} Choose from "
                f"{listing(known, 20)}."
            )
        if changes := {name.removeprefix("model__"): value for name, value in params.items()}:
            self.model = replace(self.model, **changes)
        return self

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what `transform` returns.

        Args:
            transform: "default" for an array, "pandas" or "polars" for a DataFrame, or None for
                no change.

        Returns:
            The estimator.
        """
        if transform is not None:  # `clone` copies this attribute
            kind = choice("transform", transform, ["default", "pandas", "polars"])
            self._sklearn_output_config = {"transform": kind}
        return self

    def set_fit_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether scikit-learn's metadata routing is to pass weights to `fit`.

        Args:
            sample_weight: True or False, or the name under which the weights are given.

        Returns:
            The estimator.
        """
        return self._request("fit", sample_weight)

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether scikit-learn's metadata routing is to pass weights to `score`.

        Args:
            sample_weight: As in `set_fit_request`.

        Returns:
            The estimator.
        """
        return self._request("score", sample_weight)

    def get_metadata_routing(self) -> Any:
        """Tell scikit-learn which methods take weights.

        Returns:
            A `MetadataRequest`.
        """
        from sklearn.utils.metadata_routing import MetadataRequest

        if "_metadata_request" in vars(self):
            return deepcopy(self._metadata_request)
        request = MetadataRequest(type(self).__name__)
        for method in (request.fit, request.score):
            method.add_request(param="sample_weight", alias=None)
        return request

    def _request(self, method: str, alias: bool | str | None) -> Self:
        self._metadata_request: Any = self.get_metadata_routing()  # `clone` copies this attribute
        getattr(self._metadata_request, method).add_request(param="sample_weight", alias=alias)
        return self

    def _like_training(self, X: Any) -> Any:
        X, width = _checked(X, 1), self.n_features_in_
        if isinstance(X, np.ndarray) and X.shape[1:] not in [(), (width,)]:
            raise ValueError(
                f"X has {X.shape[1]} features, but Estimator is expecting {width} features "
                "as input."
            )
        return X

    @property
    def classes_(self) -> np.ndarray:
        """The labels of the classes, in the order of `predict_proba`'s columns."""
        return self._fitted._coordinates[self._fitted._class_axis].to_numpy()

    @property
    def labels_(self) -> np.ndarray:
        """The likeliest class of each training row."""
        return self.predict(None)

    def __sklearn_is_fitted__(self) -> bool:
        return "fit_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        inputs = InputTags(allow_nan=True, categorical=True, string=True)
        return Tags("density_estimator", TargetTags(False), TransformerTags([]), input_tags=inputs)

    def __repr__(self) -> str:
        defaults = zip(_SETTINGS[1:], (None, 0, None), strict=True)
        given = [f"{n}={getattr(self, n)!r}" for n, v in defaults if getattr(self, n) != v]
        return f"Estimator({', '.join([repr(self.model), *given])})"

    @property
    def _parts(self) -> dict[str, str]:
        """Return the methods whose results `transform` joins, each with its columns' dimension."""
        coordinates, axis = self._fitted._coordinates, self._fitted._class_axis
        traits = {"trait_scores": "trait"} if len(coordinates["trait"]) else {}
        if traits and len(coordinates[axis]) == 1:
            return traits
        return {"predict_proba": axis} | traits

    @property
    def _fitted(self) -> Fit:
        if not self.__sklearn_is_fitted__():
            try:
                from sklearn.exceptions import NotFittedError
            except ImportError:
                NotFittedError = AttributeError
            raise NotFittedError("This Estimator is not fitted yet. Call its fit first.")
        return self.fit_


def _checked(X: Any, fewest_rows: int) -> Any:
    """If scikit-learn is imported, let it check an array, so that it gets the errors it expects."""
    is_array = hasattr(X, "__array__") or hasattr(X, "toarray")
    is_labelled = hasattr(X, "columns") or getattr(getattr(X, "dtype", None), "names", None)
    if not sys.modules.get("sklearn") or not is_array or is_labelled:
        return X
    from sklearn.utils import check_array

    checked = check_array(X, dtype=None, ensure_all_finite=False, ensure_min_samples=fewest_rows)
    return X if hasattr(X, "ndim") else checked  # a masked array keeps its mask
