"""Latent class and latent trait models for survey data, on NumPyro and JAX.

The names below are the public interface. The subpackages are private, and may change.
"""

from importlib.metadata import version as _version

from latentzoo.analysis.goodness import ChiSquare, chi_square, pattern_table, sspr
from latentzoo.analysis.identification import Identifiability, identifiability
from latentzoo.analysis.readouts import lift, median_probabilities, standardised_slopes
from latentzoo.analysis.selection import Selection, grid, select
from latentzoo.analysis.uncertainty import standard_errors
from latentzoo.data.datasets import load_dataset
from latentzoo.data.messages import LatentZooWarning
from latentzoo.data.reading import read
from latentzoo.data.responses import Responses
from latentzoo.inference.fitting import fit
from latentzoo.inference.result import Fit, load
from latentzoo.models.lca import LCA, LCAPriors
from latentzoo.models.mlta import LTA, MLTA, MLTAPriors

__version__ = _version("latentzoo")

__all__ = [
    "LCA",
    "LTA",
    "MLTA",
    "ChiSquare",
    "Fit",
    "Identifiability",
    "LCAPriors",
    "LatentZooWarning",
    "MLTAPriors",
    "Responses",
    "Selection",
    "chi_square",
    "fit",
    "grid",
    "identifiability",
    "lift",
    "load",
    "load_dataset",
    "median_probabilities",
    "pattern_table",
    "read",
    "select",
    "sspr",
    "standard_errors",
    "standardised_slopes",
]
