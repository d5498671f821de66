"""Covariates from a formula, which formulaic parses and turns into columns.

Formulaic would run a factor such as `log(age)` as Python, and a formula may come from a file. So
the factors are computed here, from their syntax trees, and formulaic is given only their values.
"""

import ast
import operator
import re
from collections.abc import Hashable
from copy import deepcopy
from functools import partial, reduce
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentzoo.data.covariates import complete, describe
from latentzoo.data.items import Item, tidy
from latentzoo.data.messages import listing

_STATEFUL = ("C", "center", "scale", "poly", "bs", "cr", "cc")
_NUMPY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.diff", "contr.poly")
_FUNCTIONS = (*_STATEFUL, "I", *_NUMPY, *_CONTRASTS, "Treatment", "Sum")
_OPERATORS: dict[type, Any] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.USub: np.negative, ast.Mult: np.multiply},
    **{ast.Div: np.divide, ast.Pow: np.float_power, ast.BitAnd: np.logical_and},
    **{ast.BitOr: np.logical_or, ast.Eq: operator.eq, ast.NotEq: operator.ne},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
}


class Formula(NamedTuple):
    """A formula, with the coding that it learnt in training and the rows that it is applied to.

    Attributes:
        variables: The columns of the user's table that the formula reads.
        state: Each variable's levels and each transform's constants, such as a spline's knots.
        terms: The names of each term's columns.
    """

    text: str
    variables: pd.DataFrame
    state: dict[str, Any]
    terms: dict[str, list[str]]

    @classmethod
    def learn(
        cls, text: str, variables: pd.DataFrame, weights: np.ndarray
    ) -> tuple["Formula", pd.DataFrame]:
        """Return the formula with the coding of these rows, and their columns of covariates."""
        try:
            levels = {name: describe(name, v, weights).levels for name, v in variables.items()}
        except ValueError:  # a gap or a constant, which a fit will refuse in the same words
            return cls(text, variables, {}, {}), variables
        return cls.apply(text, {"levels": levels}, variables)

    @classmethod
    def apply(
        cls, text: str, state: dict[str, Any], variables: pd.DataFrame
    ) -> tuple["Formula", pd.DataFrame]:
        """Return the formula for these rows, and their columns of covariates. The transforms learn
        only what the `state` lacks."""
        from formulaic import model_matrix
        from formulaic.parser.types import Factor

        if absent := [name for name in state["levels"] if name not in variables]:
            raise ValueError(f"The data lack the fitted covariate(s) {listing(absent)}.")
        state, variables = deepcopy(state), variables[list(state["levels"])]
        columns = {name: _coded(v, state["levels"][name]) for name, v in variables.items()}
        parsed, values = _parsed(text), {}
        for factor, tree in _trees(parsed):
            try:
                with np.errstate(all="ignore"):
                    values[factor.expr] = _value(tree, columns, state)
            except (ValueError, TypeError, ArithmeticError) as error:
                raise ValueError(f"Cannot compute {factor.expr} in the formula. {error}") from error
            factor.eval_method = Factor.EvalMethod.LOOKUP
        rows = pd.DataFrame(index=range(len(variables)))
        matrix = model_matrix(parsed, rows, context=values, na_action="ignore")
        design = pd.DataFrame(matrix, dtype=float).iloc[:, 1:].set_axis(variables.index)
        for name, column in design.items():
            if (wrong := ~np.isfinite(column)).any():
                raise ValueError(f"{name} is not finite in row(s) {listing(design.index[wrong])}.")
        terms = {str(term): list(names) for term, _, names in matrix.model_spec.structure[1:]}
        return cls(text, variables, state, terms), design


def is_formula(covariates: Any, frame: pd.DataFrame) -> bool:
    """Return whether `covariates=` is a formula: text with a tilde that names no column."""
    return isinstance(covariates, str) and "~" in covariates and covariates not in frame


def named_columns(covariates: Any, frame: pd.DataFrame) -> Any:
    """Return the names of the columns that a formula reads. Pass any other `covariates` through."""
    if not is_formula(covariates, frame):
        return covariates

    def names(node: ast.AST) -> list[Hashable]:
        if (name := _column_name(node)) is not None:
            return [name] if name in frame or name not in _FUNCTIONS else []
        called = [node.func] if isinstance(node, ast.Call) else []
        parts = [] if isinstance(node, ast.Attribute) else ast.iter_child_nodes(node)
        return [name for part in parts if part not in called for name in names(part)]

    found = {factor: names(tree) for factor, tree in _trees(_parsed(covariates))}
    if idle := [factor.expr for factor in found if not found[factor]]:
        raise ValueError(f"In the formula, {listing(idle)} is not a column, or a function of one.")
    return list(dict.fromkeys(chain(*found.values())))


def _parsed(text: str) -> Any:
    """Return formulaic's list of the formula's terms, of which the first is the intercept."""
    import formulaic

    try:
        parsed = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"Cannot read the formula {text!r}. {reason}") from error
    if not isinstance(parsed, formulaic.SimpleFormula) or [*map(str, parsed)][:1] != ["1"]:
        raise ValueError(
            f"The formula {text!r} must have nothing before its '~', no '|', and must keep its "
            "intercept, which every model has. Write it as '~ party * age'."
        )
    return parsed


def _trees(parsed: Any) -> list[tuple[Any, ast.expr]]:
    """Return each factor that is not a number, with its syntax tree. A column's name that is in
    backticks becomes Q("name")."""
    found: list[tuple[Any, ast.expr]] = []
    for factor in (factor for term in parsed for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.append((factor, ast.Name(factor.expr)))
        elif factor.eval_method.value == "python":
            code = re.sub("`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", factor.expr)
            found.append((factor, ast.parse(code, mode="eval").body))
    return found


def _column_name(node: ast.AST) -> Any:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(name)]):
            return name
    return None


def _value(node: ast.AST, columns: dict[Hashable, Any], state: dict[str, Any]) -> Any:
    """Compute an expression of columns, constants, `_OPERATORS` and `_FUNCTIONS`, and no other."""

    def of(*parts: ast.AST) -> list[Any]:
        return [_value(part, columns, state) for part in parts]

    if (name := _column_name(node)) in columns:
        return columns[name]
    match node:
        case ast.Constant(value):
            return value
        case ast.List(parts) | ast.Tuple(parts):
            return of(*parts)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _calculated(_OPERATORS[type(sign)], *of(operand))
        case ast.BinOp(a, sign, b) | ast.Compare(a, [sign], [b]) if type(sign) in _OPERATORS:
            return _calculated(_OPERATORS[type(sign)], *of(a, b))
        case ast.Call(function, arguments, keywords):
            named = {str(keyword.arg): of(keyword.value)[0] for keyword in keywords}
            if ast.unparse(function) in _STATEFUL:
                named["_state"] = state.setdefault(ast.unparse(node), {})
            return _function(function)(*of(*arguments), **named)
    return _function(node)


def _calculated(function: Any, /, *arguments: Any, **named: Any) -> Any:
    """Apply an operator, or a function of NumPy's, in which truth values count as 0 and 1."""

    def as_numbers(values: Any) -> Any:
        if not isinstance(values, pd.Series):
            return values
        if {*map(type, values.unique().tolist())} - {bool, int, float}:
            raise ValueError(f"{values.name!r} has levels, which only == and != can compare.")
        return values.astype(float)

    if not isinstance(function, np.ufunc):
        return function(*arguments)
    if named or len(arguments) != function.nin:  # NumPy would write its result into another one
        raise ValueError(f"{function.__name__} takes {function.nin} argument(s), without names.")
    return function(*map(as_numbers, arguments))


def _function(node: ast.AST) -> Any:
    """Return the function that a name stands for, or refuse one that is not in `_FUNCTIONS`."""
    from formulaic.transforms import TRANSFORMS

    if (name := ast.unparse(node)).removeprefix("np.") in _NUMPY:
        return partial(_calculated, getattr(np, name.removeprefix("np.")))
    if name not in _FUNCTIONS:
        raise ValueError(
            f"{name} is not allowed. A formula is never run as code: it may hold columns, "
            f"constants, arithmetic, comparisons and the functions {', '.join(_FUNCTIONS)}."
        )
    first, *attributes = name.split(".")
    return _categorical if name == "C" else reduce(getattr, attributes, TRANSFORMS[first])


def _categorical(values: Any, contrasts: Any = None, *, levels: Any = None, _state: dict) -> Any:
    """Do what formulaic's `C` does, but refuse a level that training never saw."""
    from formulaic.transforms import C

    levels = _state.setdefault("levels", levels or [*map(tidy, pd.Categorical(values).categories)])
    return C(_coded(pd.Series(values), levels), contrasts)


def _coded(series: pd.Series, levels: Any) -> pd.Series:
    """Return a variable as a Categorical with these `levels` or, if there are none, as numbers."""
    item = Item(series.name, "nominal" if levels else "continuous", tuple(levels))
    codes = complete(item.name, series).encode(item, "the levels seen in training")
    return pd.Series(pd.Categorical.from_codes(codes, levels) if levels else codes, name=item.name)
