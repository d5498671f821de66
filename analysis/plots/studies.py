"""Plots of simulation studies, and of simulation-based calibration."""

from typing import TYPE_CHECKING

import numpy as np
import scipy

from latentzoo.analysis.plots import style
from latentzoo.analysis.studies.calibration import N_BINS, N_DRAWS, CalibrationStudy, binned
from latentzoo.analysis.studies.simulation import SimulationStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIGURES = {
    "bias": "bias",
    "rmse": "RMSE",
    "coverage": "coverage",
    "width": "width of the interval",
}


def plot_study(study: SimulationStudy | CalibrationStudy) -> "Axes":
    """Plot a simulation study's figures by sample size, or a calibration study's ranks.

    In the first, each point is one number of a parameter, and a line joins their medians. Grey
    bands hold 95% of what chance alone would give: in the coverage, or in a bin of ranks.

    Args:
        study: The result of `simulation_study` or of `calibration_study`.

    Returns:
        The first panel; `.figure` has them all.

    Example:
        >>> lz.plot_study(lz.simulation_study(fit, n=[100, 400], replications=10))
    """
    if isinstance(study, CalibrationStudy):
        return _plot_ranks(study)
    if not isinstance(study, SimulationStudy):
        raise TypeError(f"Expected the result of a study, not {type(study).__name__}.")
    table = study.table.reset_index()
    sizes, kinds = table["n"].unique(), table["parameter"].str.partition("[")[0]
    figures = [name for name in _FIGURES if table[name].notna().any()]
    count = len(figures) + (study.choices is not None)
    panels = style.panels(count, "sample size", "", (3, 2.6), 2 + count % 2, share_y=False)
    for panel, figure in zip(panels, figures, strict=False):
        for number, (kind, lines) in enumerate(table.groupby(kinds, sort=False)):
            shift, ink = 0.4 * ((number + 0.5) / kinds.nunique() - 0.5), style.colour(number)
            places, medians = sizes.searchsorted(lines["n"]), lines.groupby("n")[figure].median()
            panel.plot(places + shift, lines[figure], ".", color=ink, alpha=0.4)
            places = sizes.searchsorted(medians.index) + shift
            panel.plot(places, medians, "_-", color=ink, ms=12, label=style.plain(kind))
        panel.set_title(_FIGURES[figure], size=10)
        if figure == "coverage":
            most = table["n_intervals"].max()
            band = np.divide(scipy.stats.binom.interval(0.95, most, study.coverage), most)
            panel.axhspan(*band, color="0.9", zorder=0)
        else:
            panel.axhline(0, color="0.6", lw=0.8, zorder=0)
    if study.choices is not None:
        for number, (name, shares) in enumerate(study.choices["correct"].groupby("criterion")):
            places = sizes.searchsorted(shares.index.get_level_values("n"))
            look = style.marker(number) + "-"
            panels[-1].plot(places, shares, look, color=style.colour(number), label=name)
        panels[-1].set_title("share that picks the true model", size=10)
        panels[-1].set_ylim(-0.03, 1.03)
        panels[-1].legend(fontsize=8, frameon=False)
    for panel in panels:
        panel.set_xticks(range(len(sizes)), [f"{size:,}" for size in sizes])
        panel.set_xlim(-0.5, len(sizes) - 0.5)
    style.legend_beside(panels, panels[0].get_legend_handles_labels()[0])
    return panels[0]


def _plot_ranks(study: CalibrationStudy) -> "Axes":
    counts, edges = binned(study.ranks), np.linspace(0, N_DRAWS + 1, N_BINS + 1)
    panels = style.panels(counts.shape[1], "rank of the truth", "replications", (2.3, 2))
    band = scipy.stats.binom.interval(0.95, len(study.ranks), 1 / N_BINS)
    for panel, (name, column) in zip(panels, counts.items(), strict=True):
        panel.axhspan(*band, color="0.9")
        panel.stairs(column, edges, color=style.colour(0), lw=2)
        panel.set_title(f"{style.short(name)}\np = {study.p_values[name]:.2g}", size=8)
        panel.set_ylim(0, 1.1 * max(counts.max(axis=None), band[1]))
    return panels[0]
