"""Figures from Gollini and Murphy (2014), "Mixture of latent trait analyzers for model-based
clustering of categorical data", Statistics and Computing 24."""

# Table 1, NLTCS. A row for each number of classes from 1, and a column for 0 to 3 traits.
_BOUNDS = [
    (-200085.1, -145827.0, -144483.3, -144483.3),
    (-152527.3, -139930.2, -139283.0, -139091.3),
    (-141277.1, -136349.1, -136080.8, -136066.5),
    (-137464.2, -134540.7, -134253.6, -134145.0),
    (-135216.2, -133203.4, -133061.1, -132919.8),
    (-133643.8, -132261.5, -132161.6, -132123.0),
    (-132659.7, -131840.3, -131785.8, -131731.1),
    (-132202.9, -131565.9, -131146.6, -131106.6),
    (-131367.7, -130866.2, -130855.2, -130798.0),
    (-131155.9, -130806.6, -130681.2, -130544.5),
    (-130922.6, -130574.4, -130475.1, -130404.5),
]
_LOG_LIKELIHOODS = [
    (-200085.1, -140318.06, -136169.53, -136075.66),
    (-152527.3, -135301.29, -134273.79, -134275.46),
    (-141277.1, -134362.61, -133025.27, -133008.17),
    (-137464.2, -133120.36, -131839.77, -132116.82),
    (-135216.2, -131813.29, -131505.23, -131393.42),
    (-133643.8, -131396.59, -131154.94, -130992.52),
    (-132659.7, -131120.79, -130729.39, -130607.37),
    (-132202.9, -130708.2, -130450.55, -130403.2),
    (-131367.7, -130342.81, -130164.32, -130155.19),
    (-131155.9, -130135.91, -130049.64, -129936.33),
    (-130922.6, -130110.22, -129860.74, -129881.83),
]

# Table 5, the votes as 32 items. A row for each number of classes from 1.
_VOTE_COLUMNS = [(0, "free"), *((d, slopes) for d in (1, 2, 3) for slopes in ("free", "shared"))]
_VOTES = [
    (-6109.61, -4789.1, None, -4565.47, None, -4468.45, None),
    (-4888.64, -4533.89, -4741.79, -4364.65, -4492.78, -4317.43, -4383.82),
    (-4699.47, -4332.34, -4580.95, -4245.82, -4417.75, -4174.52, -4340.71),
    (-4613.1, -4212.98, -4453.24, -4141.93, -4260.51, -4074.31, -4378.15),
    (-4533.5, -4149.19, -4378.84, -4037.96, -4241.45, -3956.23, -4236.31),
]

NLTCS_BOUNDS = {(g, d): v for g, row in enumerate(_BOUNDS, 1) for d, v in enumerate(row)}
"""By (classes, traits). Without traits the bound is the log-likelihood."""

NLTCS_LOG_LIKELIHOODS = {
    (g, d): v for g, row in enumerate(_LOG_LIKELIHOODS, 1) for d, v in enumerate(row)
}
"""By (classes, traits). A coarse quadrature puts them off by up to hundreds."""

VOTES_LOG_LIKELIHOODS = {
    (g, *column): value
    for g, row in enumerate(_VOTES, 1)
    for column, value in zip(_VOTE_COLUMNS, row, strict=True)
    if value is not None
}
"""By (classes, traits, slopes)."""


def _cells(*rows: tuple[int, ...]) -> dict[tuple[int, int | None], int]:
    """From rows of 2 to 4 states, each for 1 to 4 classes and then for fixed membership."""
    return {
        (classes, states) if classes < 5 else (states, None): value
        for states, row in enumerate(rows, 2)
        for classes, value in enumerate(row, 1)
    }


VERMUNT_BIC = {
    "soybean": {(1, 1): 3014, (1, None): 3014}
    | _cells(
        (2999, 2761, 2768, 2776, 2752),
        (2996, 2751, 2690, 2700, 2665),
        (3004, 2755, 2698, 2667, 2618),
    ),
    "anger": {(1, 1): 5257, (1, None): 5257}
    | _cells(
        (5119, 5114, 5118, 5127, 5217),
        (5127, 5115, 5117, 5129, 5209),
        (5142, 5121, 5111, 5125, 5208),
    ),
}
"""Vermunt's Tables 1 and 2 by classes and states, which are None for fixed membership."""

VERMUNT_REFITTED = {
    ("soybean", (1, 1)): (-1468.41, 19),
    ("soybean", (3, 3)): (-1269.63, 37),
    ("soybean", (4, None)): (-1234.09, 37),
    ("anger", (1, 1)): (-2508.46, 52),
    ("anger", (2, None)): (-2467.93, 61),
    ("anger", (3, 4)): (-2354.11, 87),
}
"""The log-likelihoods and parameter counts of an independent refit of some of those cells."""

VERMUNT_WEIGHTS = (0.65, 0.23, 0.12)
VERMUNT_STATE_PROBS = ((0.71, 0.2, 0.1, 0), (0.02, 0.11, 0.45, 0.42), (0.06, 0.68, 0, 0.26))
"""Table 3, by class and state."""

VERMUNT_PROBS = (
    (0.39, 0.2, 0.16, 0.28, 0.58, 0.57, 0.46, 0.42),
    (0.02, 0.1, 0.92, 0.94, 0.56, 0.51, 0.3, 0.19),
    (0.8, 0.99, 0, 0.04, 0.58, 0.64, 0.55, 0.54),
    (0.29, 0.35, 0.39, 0.44, 0.42, 0.99, 0.36, 0.46),
)
"""Table 4, by state and item."""
