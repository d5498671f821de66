"""Simulated households in three strata.

The items and their levels follow Appendix A of McParland and others, whose data are not public.
Every number here is made up, and says nothing about any real place.
"""

import numpy as np
import pandas as pd

N_ROWS = 17_617
STRATA = {"well off": 0.45, "middle": 0.37, "poor": 0.18}

_NO_YES = ("no", "yes")
_BUILT = ("informal", "modern")

# For each item: its levels, and for each of its latent responses the mean in each stratum.
_ITEMS: dict[str, tuple[tuple[str, ...], list[tuple[float, float, float]]]] = {
    "under_construction": (_NO_YES, [(-0.7, -0.6, -0.9)]),
    "walls": (_BUILT, [(1.9, 1.5, 0.3)]),
    "floor": (_BUILT, [(2.0, 1.7, 0.7)]),
    "bedrooms": (("1 or fewer", "2", "3", "4", "5", "6 or more"), [(1.6, 1.4, 0.3)]),
    "separate_kitchen": (_NO_YES, [(0.8, 1.2, -0.1)]),
    "separate_living_room": (_NO_YES, [(1.0, 0.4, -0.8)]),
    "toilet_place": (("bush", "other house", "in yard", "in house"), [(2.1, 1.5, -0.3)]),
    "toilet_type": (("none", "pit", "ventilated pit", "modern"), [(1.8, 1.1, -0.5)]),
    "tap_water": (_NO_YES, [(1.1, 0.2, 0.4)]),
    "stove": (_NO_YES, [(1.6, -0.5, -0.6)]),
    "fridge": (_NO_YES, [(1.7, 0.4, -0.8)]),
    "television": (_NO_YES, [(1.4, 0.2, -0.7)]),
    "video_player": (_NO_YES, [(0.5, -1.0, -1.3)]),
    "satellite_dish": (_NO_YES, [(-0.9, -1.8, -1.8)]),
    "radio": (_NO_YES, [(0.1, 0.0, -0.5)]),
    "fixed_phone": (_NO_YES, [(-1.4, -1.7, -1.8)]),
    "mobile_phone": (_NO_YES, [(1.9, 1.3, 0.6)]),
    "car": (_NO_YES, [(-0.3, -1.4, -1.7)]),
    "motorbike": (_NO_YES, [(-1.6, -1.8, -1.8)]),
    "bicycle": (_NO_YES, [(-1.0, -0.8, -1.4)]),
    "cart": (_NO_YES, [(-1.8, -1.0, -1.7)]),
    "cattle": (_NO_YES, [(-1.4, -0.3, -1.4)]),
    "goats": (_NO_YES, [(-1.4, -0.4, -1.1)]),
    "poultry": (_NO_YES, [(-0.6, 0.8, -0.1)]),
    "pigs": (_NO_YES, [(-1.8, -1.1, -1.6)]),
    "roof": (
        ("another informal", "corrugated iron", "other modern", "thatch", "tile"),
        [(1.0, 1.2, 0.8), (-0.5, -0.7, -0.9), (-0.9, -0.6, 0.0), (0.4, -0.5, -0.9)],
    ),
    "lighting": (
        ("another", "battery", "candles", "electricity", "paraffin", "solar"),
        [
            (-0.6, -0.7, -0.8),
            (-0.7, -0.2, 0.5),
            (1.5, 1.2, 0.4),
            (-0.8, -0.5, -0.1),
            (-0.5, -0.7, -0.9),
        ],
    ),
    "cooking": (
        ("another", "electricity", "gas", "paraffin", "wood"),
        [(1.2, -0.4, -0.5), (-0.3, -0.8, -0.9), (-0.7, -0.7, -0.2), (0.2, 1.4, 1.1)],
    ),
}
THRESHOLDS = {
    "bedrooms": (0.0, 0.9, 1.7, 2.3, 2.9),
    "toilet_place": (0.0, 0.6, 3.0),
    "toilet_type": (0.0, 1.9, 2.8),
}
_NOMINAL = ("roof", "lighting", "cooking")

MEANS = np.array([means for _, latents in _ITEMS.values() for means in latents]).T
"""The (stratum, latent) means of the latent responses."""


def loadings() -> np.ndarray:
    """Return the (stratum, latent) loadings on one trait. They are larger for responses that are
    commoner among the well off, so that those also rise with the trait within each stratum."""
    jitter = np.random.RandomState(1).uniform(-0.2, 0.2, MEANS.shape)
    return (0.6 * np.tanh(0.2 + MEANS[0] - MEANS[2]) + jitter).round(2)


def simulate() -> pd.DataFrame:
    rng = np.random.RandomState(0)  # unlike the newer generators, it is frozen across versions
    strata = rng.choice(len(STRATA), N_ROWS, p=list(STRATA.values()))
    responses = MEANS[strata] + loadings()[strata] * rng.standard_normal((N_ROWS, 1))
    responses += rng.standard_normal(responses.shape)

    frame = pd.DataFrame({"stratum": np.array(list(STRATA))[strata]})
    for name, (levels, latents) in _ITEMS.items():
        of_item, responses = np.hsplit(responses, [len(latents)])
        if name in _NOMINAL:
            codes = np.where(of_item.max(1) > 0, 1 + of_item.argmax(1), 0)
        else:
            codes = np.digitize(of_item[:, 0], THRESHOLDS.get(name, [0]))
        frame[name] = pd.Categorical.from_codes(codes, levels, ordered=name in THRESHOLDS)
    frame.attrs["description"] = "Simulated data: these households do not exist."
    return frame
