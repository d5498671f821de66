"""Latent class and latent trait models for survey data, on NumPyro and JAX.

The names below are the public interface. The subpackages are private, and may change.
"""

from importlib.metadata import version as _version

from latentzoo.analysis.agreement import adjusted_rand_index
from latentzoo.analysis.goodness import ChiSquare, chi_square, item_counts, pattern_table, sspr
from latentzoo.analysis.identification import Identifiability, identifiability
from latentzoo.analysis.lls import cluster_scores, subspace_distance
from latentzoo.analysis.lls_plots import (
    plot_mixing_distribution,
    plot_polyhedron,
    plot_singular_values,
)
from latentzoo.analysis.plots import plot_trait_map
from latentzoo.analysis.profiles import (
    clustering_uncertainty,
    hellinger_distances,
    modal_responses,
    response_probabilities,
)
from latentzoo.analysis.readouts import lift, median_probabilities, standardised_slopes
from latentzoo.analysis.selection import Selection, grid, paper_bic, select
from latentzoo.analysis.uncertainty import standard_errors
from latentzoo.analysis.validation import CellValidation, cross_validate_cells
from latentzoo.data.datasets import load_dataset
from latentzoo.data.messages import LatentZooWarning
from latentzoo.data.reading import read
from latentzoo.data.responses import Responses
from latentzoo.inference.fitting import fit
from latentzoo.inference.gibbs import GibbsKernel
from latentzoo.inference.hierarchical.result import HierarchicalFit
from latentzoo.inference.lls.result import LLSFit
from latentzoo.inference.loading import load
from latentzoo.inference.result import Fit
from latentzoo.models.hierarchical.family import HierarchicalPriors
from latentzoo.models.hierarchical.model import HierarchicalMixture
from latentzoo.models.lca import LCA, LCAPriors
from latentzoo.models.lls.family import LLSPriors
from latentzoo.models.lls.model import LLS
from latentzoo.models.mclt import MCLT
from latentzoo.models.mclt_family import MCLTPriors
from latentzoo.models.mfamd import MFAMD, MFAMDPriors
from latentzoo.models.mlta import LTA, MLTA, MLTAPriors

__version__ = _version("latentzoo")

__all__ = [
    "LCA",
    "LLS",
    "LTA",
    "MCLT",
    "MFAMD",
    "MLTA",
    "CellValidation",
    "ChiSquare",
    "Fit",
    "GibbsKernel",
    "HierarchicalFit",
    "HierarchicalMixture",
    "HierarchicalPriors",
    "Identifiability",
    "LCAPriors",
    "LLSFit",
    "LLSPriors",
    "LatentZooWarning",
    "MCLTPriors",
    "MFAMDPriors",
    "MLTAPriors",
    "Responses",
    "Selection",
    "adjusted_rand_index",
    "chi_square",
    "cluster_scores",
    "clustering_uncertainty",
    "cross_validate_cells",
    "fit",
    "grid",
    "hellinger_distances",
    "identifiability",
    "item_counts",
    "lift",
    "load",
    "load_dataset",
    "median_probabilities",
    "modal_responses",
    "paper_bic",
    "pattern_table",
    "plot_mixing_distribution",
    "plot_polyhedron",
    "plot_singular_values",
    "plot_trait_map",
    "read",
    "response_probabilities",
    "select",
    "sspr",
    "standard_errors",
    "standardised_slopes",
    "subspace_distance",
]
