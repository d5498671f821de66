from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import latentzoo as lz


def test_the_index_equals_a_count_of_pairs():
    rng = np.random.default_rng(0)
    first = rng.integers(3, size=40)
    second = np.where(rng.random(40) < 0.6, first, rng.integers(4, size=40))
    pairs = np.array(
        [(first[i] == first[j], second[i] == second[j]) for i, j in combinations(range(40), 2)]
    )
    (neither, only_second), (only_first, both) = pd.crosstab(*pairs.T).to_numpy()
    apart = (both + only_first) * (only_first + neither) + (both + only_second) * (
        only_second + neither
    )
    expected = 2 * (both * neither - only_first * only_second) / apart
    assert lz.adjusted_rand_index(first, second) == pytest.approx(expected)
    assert lz.adjusted_rand_index(list("aabb"), [2, 2, 1, 1]) == 1


def test_labels_are_matched_to_a_fits_rows_by_index(mlta_fit):
    own = mlta_fit.predict().map({0: "left", 1: "right"})
    assert lz.adjusted_rand_index(mlta_fit, own[::-1]) == pytest.approx(1)
    with pytest.raises(ValueError, match=r"no label for row\(s\) 'member 0'"):
        lz.adjusted_rand_index(mlta_fit, own[1:])
    with pytest.raises(ValueError, match="3 labels for 435 rows"):
        lz.adjusted_rand_index(mlta_fit, [1, 2, 3])
