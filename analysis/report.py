"""Write a self-contained HTML report on a fit."""

from base64 import b64encode
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from latentzoo.analysis.plots import curves, heat_maps, lls, longitudinal, posterior, style
from latentzoo.analysis.plots.profiles import plot_profiles
from latentzoo.analysis.plots.responses import plot_information, plot_response_curves
from latentzoo.analysis.plots.trait_map import plot_trait_map, plot_traits
from latentzoo.analysis.selection.comparison import Selection
from latentzoo.analysis.uncertainty.odds import odds_ratios
from latentzoo.backend.parameters.sized import EFFECTS
from latentzoo.inference.results import display
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.lls import LLSFit
from latentzoo.models.growth import GrowthMixture

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; border: 0; display: block; overflow-x: auto }
th, td { border: 0; border-bottom: 1px solid #ddd; padding: .2em .7em; text-align: right }
img { max-width: 100% }
h2 { margin-top: 1.8em }
h1, li, p { overflow-wrap: anywhere }
summary { cursor: pointer }
"""
_DIGITS = "{:.3f}".format
_MOST_ROWS = 2000
_SUMMED = ("binary", "ordinal", "count")


def write_report(
    result: Fit | Selection, path: str | PathLike[str], *, selection: Selection | None = None
) -> None:
    """Write one HTML page with a fit's tables and plots.

    A posterior's has its priors, diagnostics, modes, LOO and predictive checks too. It holds no row
    of the data. A part that cannot be computed says why.

    Args:
        result: A fit, or a `Selection`, which is shown with its best fit.
        path: The file to write.
        selection: A search to show before a fit, such as the one that chose its model.

    Returns:
        None.

    Example:
        >>> lz.write_report(fit, "report.html")
    """
    if not isinstance(result, Fit | Selection):
        raise TypeError(f"Expected a fit or a selection, not {type(result).__name__}.")
    if selection is not None and not (isinstance(result, Fit) and isinstance(selection, Selection)):
        raise TypeError("selection= takes the result of lz.select, and goes with a fit.")
    fit, selection = (result.best, result) if isinstance(result, Selection) else (result, selection)
    title, links, parts = escape(repr(fit.model)), [], []
    for number, (heading, guide, *makers) in enumerate(_sections(fit, selection)):
        links.append(f'<a href="#part-{number}">{heading}</a>')
        parts += [f'<h2 id="part-{number}">{heading}</h2>', f"<p>{guide}</p>" if guide else ""]
        for make in makers:
            try:
                parts.append(make())
            except (ValueError, TypeError, FloatingPointError) as error:
                parts.append(f"<p><i>{escape(str(error))}</i></p>")
    body = "\n".join([f"<h1>{title}</h1>", f"<nav>{' · '.join(links)}</nav>", *parts])
    Path(path).expanduser().write_text(
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>{body}\n</body></html>\n",
        encoding="utf-8",
    )


def memberships(fit: Fit) -> pd.DataFrame:
    """Tabulate each row's or case's label, its likeliest class and its class probabilities."""
    shares = fit.predict_proba()
    kind, index = shares.columns.name, shares.index
    labels = pd.concat(
        [pd.Series(index.get_level_values(at)) for at in range(index.nlevels)], axis=1
    )
    labels.columns = [fit._units.name if name is None else name for name in index.names]
    shares = shares.reset_index(drop=True)
    return pd.concat(
        [labels, shares.idxmax(axis=1).rename(kind), shares.add_prefix(f"{kind}_")], axis=1
    )


def _sections(fit: Fit, selection: Selection | None) -> Iterator[tuple[Any, ...]]:
    """Yield each section's heading, its guide for the reader, and functions that make its parts."""

    def picture(plot: Callable[..., Any], *subjects: Any) -> Callable[[], str]:
        return partial(_picture, plot, *(subjects or [fit]))

    several, sampled = fit._program.n_classes > 1, fit._draws is not None
    by_row = not fit._program.layout.is_nested and not isinstance(fit, LLSFit)
    items = fit.responses.items
    yield "The data", "", fit.responses._repr_html_
    if selection is not None and len(selection.fits) > 1:
        guide = "A lower criterion is better, and delta is its distance from the lowest."
        if "probability" in selection.table:
            guide = "Each model's posterior probability, if all were equally likely beforehand."
        curve = picture(curves.plot_selection, selection)
        yield "The models compared", guide, selection._repr_html_, curve
    yield "The fit", "", partial(_with_loo, fit)
    if sampled:
        guide = (
            "The draws can be trusted if R-hat is at most 1.01, bulk ESS is in the hundreds, and "
            "no transition diverged. The chains should overlap; these are the worst."
        )
        traces = [] if fit.method == "svi" else [picture(posterior.plot_trace)]
        modes = [partial(_folded, "Each mode's share", fit.modes)] if len(fit.modes) > 1 else []
        yield "The draws", guide, *traces, *modes, lambda: _folded("Every parameter", fit.summary())
        guide = (
            "The data beside copies that were simulated from the posterior. If the model fits, at "
            "most about one value in twenty lies outside its interval."
        )
        statistics = ["means", "correlations"][: len(items)]
        if all(item.kind in _SUMMED for item in items):
            statistics.append("totals")
        checks = (picture(posterior.plot_predictive_check, fit, name) for name in statistics)
        yield "Predictive checks", guide, *checks
    if isinstance(fit.model, GrowthMixture):
        guide = "Each class's mean curve, with any 95% band."
        yield "Trajectories", guide, picture(partial(longitudinal.plot_trajectories, cases=0))
    else:
        guide = "How each group answers. Any lines are 95% intervals."
        yield "Profiles", guide, picture(plot_profiles)
    if fit._program.has_chain:
        guide = "The states' shares at each wave, and the moves."
        yield "Flows", guide, picture(longitudinal.plot_flows)
    if several and EFFECTS in fit._program.dims:
        heading = "Odds against the first class"
        yield heading, "", lambda: odds_ratios(fit).to_html(float_format=_DIGITS)
    if isinstance(fit, LLSFit):
        yield "The number of types", "", picture(lls.plot_singular_values)
        yield "Scores", "", picture(lls.plot_mixing_distribution)
    elif several:
        guide = "At a relative entropy of 1, every class would be certain."
        entropy = lambda: f"<p>Here it is {fit.entropy:.2f}.</p>"  # noqa: E731
        yield "Uncertainty of the classes", guide, entropy, picture(curves.plot_uncertainty)
    if by_row and several:
        guide = "A distance of 0 means that two classes answer alike, and 1 that they never do."
        yield "What tells the classes apart", guide, picture(heat_maps.plot_hellinger)
    if by_row and len(fit._coordinates["trait"]):
        guide = "How closely each item follows each trait, within a class."
        responses = [picture(plot_response_curves)] if any(it.categorical for it in items) else []
        yield "Loadings", guide, picture(heat_maps.plot_loadings), *responses
        yield "Information", "Where the first trait is measured well.", picture(plot_information)
        maps = [picture(plot_trait_map)] if len(fit._coordinates["trait"]) > 1 else []
        yield "The rows' traits", "", picture(plot_traits), *maps
    guide = "Above about 4, two items are more or less associated than the model allows."
    if len(items) > 1:
        yield "Pairs of items that the model misses", guide, picture(heat_maps.plot_residuals)


def _with_loo(fit: Fit) -> str:
    """Return the fit as HTML, with the LOO and the checks of a posterior."""
    display.compute_for_report(fit)
    return display.as_html(fit)


def _folded(title: str, table: pd.DataFrame) -> str:
    shown = table.to_html(float_format=_DIGITS, na_rep="", max_rows=_MOST_ROWS)
    return f"<details><summary>{title}</summary>{shown}</details>"


def _picture(plot: Callable[..., Any], *subjects: Any) -> str:
    with style.off_screen():
        figure, buffer = plot(*subjects).figure, BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    name = getattr(plot, "func", plot).__name__.removeprefix("plot_").replace("_", " ")
    encoded = b64encode(buffer.getvalue()).decode()
    return f'<p><img alt="Plot of {name}" src="data:image/png;base64,{encoded}"></p>'
