import numpy as np
import pytest

import latentzoo as lz
from tests import oracles


def test_goodmans_three_classes_of_four_items_lack_one_rank():
    intercepts = 1.2 * np.array([[1, 1, 1, 1], [1, 1, -1, -1], [-1, -1, -1, 1]])
    x = oracles.simulate_mlta(0, 20_000, [0.4, 0.3, 0.3], intercepts, np.zeros((3, 4, 0)))
    report = lz.identifiability(lz.fit(lz.LCA(3), x))
    assert (report.n_parameters, report.n_patterns, report.rank) == (14, 16, 13)
    assert not report.identified
    assert report.undetermined


def test_a_probability_of_zero_is_at_a_limit():
    x = np.repeat(
        [[0, 0, 0, 0], [0, 0, 0, 1], [1, 1, 1, 0], [1, 1, 1, 1]], [40, 10, 10, 20], axis=0
    )
    report = lz.identifiability(lz.fit(lz.LCA(2), x))
    assert "probs[0, 0=1]" in report.at_limit
    assert "probs[0, 3=1]" not in report.at_limit


@pytest.mark.parametrize(
    ("model", "count"),
    [(lz.LCA(2), 17), (lz.LTA(2), 23), (lz.MLTA(2, 1, "shared"), 25), (lz.MLTA(2, 1, "rasch"), 18)],
    ids=repr,
)
def test_the_count_of_parameters_is_the_rank(model, count):
    report = lz.identifiability(lz.fit(model, oracles.simulate_lta(0, 500, 8, 2), starts=2))
    assert (report.identified, report.rank, report.n_parameters) == (True, count, count)
