"""Latent class and latent trait models for survey data, on NumPyro and JAX.

The names below are the public interface. The subpackages are private, and may change.
"""

from importlib.metadata import version as _version

from latentzoo.analysis.checks.goodness import (
    ChiSquare,
    chi_square,
    item_counts,
    pattern_table,
    sspr,
)
from latentzoo.analysis.checks.identification import Identifiability, identifiability
from latentzoo.analysis.checks.invariance import invariance_test
from latentzoo.analysis.checks.items import item_fit
from latentzoo.analysis.checks.moments import M2, m2
from latentzoo.analysis.checks.persons import person_fit
from latentzoo.analysis.checks.predictive import predictive_check
from latentzoo.analysis.checks.prior import prior_predictive_check, sample_prior
from latentzoo.analysis.checks.residuals import bivariate_residuals
from latentzoo.analysis.checks.validation import CellValidation, cross_validate_cells
from latentzoo.analysis.estimator import Estimator
from latentzoo.analysis.plots.curves import plot_membership, plot_selection, plot_uncertainty
from latentzoo.analysis.plots.heat_maps import (
    plot_co_clustering,
    plot_hellinger,
    plot_lift,
    plot_loadings,
    plot_residuals,
)
from latentzoo.analysis.plots.lls import (
    plot_mixing_distribution,
    plot_polyhedron,
    plot_singular_values,
)
from latentzoo.analysis.plots.longitudinal import plot_flows, plot_trajectories
from latentzoo.analysis.plots.posterior import plot_predictive_check, plot_trace
from latentzoo.analysis.plots.profiles import plot_profiles
from latentzoo.analysis.plots.responses import plot_information, plot_response_curves
from latentzoo.analysis.plots.studies import plot_study
from latentzoo.analysis.plots.trait_map import plot_trait_map, plot_traits
from latentzoo.analysis.readouts.classes import lift, median_probabilities, standardised_slopes
from latentzoo.analysis.readouts.information import item_information, test_information
from latentzoo.analysis.readouts.lls import cluster_scores, subspace_distance
from latentzoo.analysis.readouts.longitudinal import growth_coefficients, transition_counts
from latentzoo.analysis.readouts.partitions import co_clustering, occupied_classes, partition
from latentzoo.analysis.readouts.profiles import (
    class_overlap,
    clustering_uncertainty,
    hellinger_distances,
    modal_responses,
    response_probabilities,
)
from latentzoo.analysis.readouts.rotation import rotate
from latentzoo.analysis.readouts.skills import skill_probabilities
from latentzoo.analysis.relations.agreement import adjusted_rand_index
from latentzoo.analysis.relations.classification import ClassificationTables, classification_tables
from latentzoo.analysis.relations.three_step import three_step_covariates, three_step_outcomes
from latentzoo.analysis.report import write_report
from latentzoo.analysis.selection.comparison import Selection, paper_bic, select
from latentzoo.analysis.selection.evidence import MarginalLikelihood, marginal_likelihood
from latentzoo.analysis.selection.grids import grid
from latentzoo.analysis.selection.likelihood_ratios import (
    LikelihoodRatioTest,
    VLMRTest,
    likelihood_ratio_test,
    vlmr_test,
)
from latentzoo.analysis.studies.calibration import CalibrationStudy, calibration_study
from latentzoo.analysis.studies.simulation import SimulationStudy, simulation_study
from latentzoo.analysis.uncertainty.bootstrap import Bootstrap, bootstrap
from latentzoo.analysis.uncertainty.membership import membership_probabilities
from latentzoo.analysis.uncertainty.odds import odds_ratios
from latentzoo.analysis.uncertainty.plausible import (
    imputation_errors,
    multiple_imputations,
    plausible_values,
)
from latentzoo.analysis.uncertainty.standard_errors import standard_errors
from latentzoo.backend.markov import MarkovChain
from latentzoo.backend.parameters.constraints import ByGroup, ByTime, Equal, Fixed
from latentzoo.data.datasets import load_dataset
from latentzoo.data.files.reading import read
from latentzoo.data.messages import LatentZooWarning
from latentzoo.data.responses import Responses
from latentzoo.inference.batch import fit_many
from latentzoo.inference.fitting import fit, with_params
from latentzoo.inference.results.batches import diagnostics, stack_fits
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.hierarchical import HierarchicalFit
from latentzoo.inference.results.lls import LLSFit
from latentzoo.inference.results.loading import load
from latentzoo.inference.sampling.gibbs import GibbsKernel
from latentzoo.models.diagnostic import DiagnosticClasses, DiagnosticPriors
from latentzoo.models.growth import GrowthMixture, GrowthPriors
from latentzoo.models.hierarchical import HierarchicalMixture, HierarchicalPriors
from latentzoo.models.lca import LCA, LCAPriors
from latentzoo.models.lls import LLS, LLSPriors
from latentzoo.models.mclt import MCLT, MCLTPriors
from latentzoo.models.mfamd import MFAMD, MFAMDPriors
from latentzoo.models.mlta import LTA, MLTA, MLTAPriors
from latentzoo.models.program import Program
from latentzoo.models.sites import class_probabilities, latent_regression
from latentzoo.models.transitions import LatentTransition

__version__ = _version("latentzoo")

__all__ = [
    "LCA",
    "LLS",
    "LTA",
    "M2",
    "MCLT",
    "MFAMD",
    "MLTA",
    "Bootstrap",
    "ByGroup",
    "ByTime",
    "CalibrationStudy",
    "CellValidation",
    "ChiSquare",
    "ClassificationTables",
    "DiagnosticClasses",
    "DiagnosticPriors",
    "Equal",
    "Estimator",
    "Fit",
    "Fixed",
    "GibbsKernel",
    "GrowthMixture",
    "GrowthPriors",
    "HierarchicalFit",
    "HierarchicalMixture",
    "HierarchicalPriors",
    "Identifiability",
    "LCAPriors",
    "LLSFit",
    "LLSPriors",
    "LatentTransition",
    "LatentZooWarning",
    "LikelihoodRatioTest",
    "MCLTPriors",
    "MFAMDPriors",
    "MLTAPriors",
    "MarginalLikelihood",
    "MarkovChain",
    "Program",
    "Responses",
    "Selection",
    "SimulationStudy",
    "VLMRTest",
    "adjusted_rand_index",
    "bivariate_residuals",
    "bootstrap",
    "calibration_study",
    "chi_square",
    "class_overlap",
    "class_probabilities",
    "classification_tables",
    "cluster_scores",
    "clustering_uncertainty",
    "co_clustering",
    "cross_validate_cells",
    "diagnostics",
    "fit",
    "fit_many",
    "grid",
    "growth_coefficients",
    "hellinger_distances",
    "identifiability",
    "imputation_errors",
    "invariance_test",
    "item_counts",
    "item_fit",
    "item_information",
    "latent_regression",
    "lift",
    "likelihood_ratio_test",
    "load",
    "load_dataset",
    "m2",
    "marginal_likelihood",
    "median_probabilities",
    "membership_probabilities",
    "modal_responses",
    "multiple_imputations",
    "occupied_classes",
    "odds_ratios",
    "paper_bic",
    "partition",
    "pattern_table",
    "person_fit",
    "plausible_values",
    "plot_co_clustering",
    "plot_flows",
    "plot_hellinger",
    "plot_information",
    "plot_lift",
    "plot_loadings",
    "plot_membership",
    "plot_mixing_distribution",
    "plot_polyhedron",
    "plot_predictive_check",
    "plot_profiles",
    "plot_residuals",
    "plot_response_curves",
    "plot_selection",
    "plot_singular_values",
    "plot_study",
    "plot_trace",
    "plot_trait_map",
    "plot_traits",
    "plot_trajectories",
    "plot_uncertainty",
    "predictive_check",
    "prior_predictive_check",
    "read",
    "response_probabilities",
    "rotate",
    "sample_prior",
    "select",
    "simulation_study",
    "skill_probabilities",
    "sspr",
    "stack_fits",
    "standard_errors",
    "standardised_slopes",
    "subspace_distance",
    "test_information",
    "three_step_covariates",
    "three_step_outcomes",
    "transition_counts",
    "vlmr_test",
    "with_params",
    "write_report",
]
