"""The bfi personality items (Revelle, Wilt and Rosenthal), from R's psych package."""

import subprocess
from io import StringIO

import pandas as pd


def run_r(script: str) -> str:
    return subprocess.run(
        ["Rscript", "-e", script], capture_output=True, text=True, check=True
    ).stdout


def load() -> pd.DataFrame:
    """The 2,436 complete rows of the 25 six-point items."""
    return pd.read_csv(StringIO(run_r("write.csv(na.omit(psych::bfi[1:25]), row.names=FALSE)")))
