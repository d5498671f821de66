"""A real wide table: which of 1,058 words each of 1,670 BBC articles uses.

It is from the benchmark set of Van Haaren and Davis (2012): a CSV file without a header, at the
path in BBC_WORDS.
"""

import os
from pathlib import Path

import pandas as pd

_BESIDE_THE_CHECKOUT = Path(__file__).parents[2] / "shared" / "data" / "bbc_words.data"


def load() -> pd.DataFrame:
    return pd.read_csv(os.environ.get("BBC_WORDS") or _BESIDE_THE_CHECKOUT, header=None)
