"""Diagnostic classes, against sums over the profiles and the figures of R's CDM."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import latentzoo as lz

NEEDS = pd.DataFrame(
    [[1, 0, 0], [0, 1, 0], [0, 0, 1]] * 2 + [[1, 1, 0], [0, 1, 1], [1, 1, 1]],
    [f"q{k}" for k in range(9)],
    ["add", "carry", "borrow"],
)
PROFILES = np.array(list(product([0, 1], repeat=3)))


def table(n=600, seed=0):
    """Answers under the DINA rule, with gaps, and the skills behind them."""
    rng = np.random.default_rng(seed)
    skills = rng.normal(size=(n, 1)) + rng.normal(size=(n, 3)) > [-0.8, 0, 0.8]
    enough = skills @ NEEDS.to_numpy().T == NEEDS.sum(axis=1).to_numpy()
    frame = pd.DataFrame(1.0 * (rng.random((n, 9)) < 0.12 + 0.78 * enough), columns=NEEDS.index)
    return frame.mask(rng.random(frame.shape) < 0.05), skills


def success(params, rule, item, profile):
    """The probability of a right answer, looked up by labels. That of the LCDM sums its effects."""
    needed = NEEDS.columns[NEEDS.loc[item] == 1]
    held = set(needed) & set(NEEDS.columns[profile == 1])
    if rule != "lcdm":
        enough = len(held) == len(needed) if rule == "dina" else bool(held)
        at = params.sel(item=item)
        return 1 - at["slipping"].item() if enough else at["guessing"].item()
    terms = params["effects"].to_series().filter(like=f"{item}=")
    within = [set(label.split("=")[1].split(" & ")) <= held | {"none"} for label in terms.index]
    return expit(terms[within].sum())


@pytest.mark.parametrize(("rule", "count"), [("dina", 25), ("dino", 25), ("lcdm", 35)])
def test_the_likelihood_and_the_skills_are_sums_over_the_profiles(rule, count):
    frame, _ = table()
    fit = lz.fit(lz.DiagnosticClasses(NEEDS.iloc[::-1], rule), frame, "map")
    params = fit.params
    right = np.array([[success(params, rule, item, p) for item in frame] for p in PROFILES])
    weights = params["weights"].sel({"class": ["".join(map(str, p)) for p in PROFILES]}).to_numpy()
    x = frame.to_numpy()[:, None]
    joint = weights * np.where(x == 1, right, np.where(x == 0, 1 - right, 1)).prod(-1)
    assert fit.log_likelihood == pytest.approx(np.log(joint.sum(1)).sum(), abs=1e-3)
    assert fit.n_parameters == count
    found = lz.skill_probabilities(fit)
    assert list(found) == list(NEEDS)
    np.testing.assert_allclose(found, joint @ PROFILES / joint.sum(1, keepdims=True), atol=1e-5)
    np.testing.assert_allclose(params["mastery"], weights @ PROFILES)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["plain", "flipped start", "groups", "posterior"])
def test_having_a_skill_is_told_from_lacking_it(how):
    frame, skills = table()
    model, data, options = lz.DiagnosticClasses(NEEDS, "lcdm"), frame, {}
    if how == "flipped start":  # this start is at a maximum of the likelihood too
        flipped = lz.fit(model, frame).params[["weights", "success_probs"]]
        probs = flipped["success_probs"].to_series().groupby(lambda label: label[:2], sort=False)
        probs = np.concatenate([values.to_numpy()[::-1] for _, values in probs])
        start = {"weights": flipped["weights"].to_numpy()[::-1], "success_probs": probs}
        options = {"init": start, "starts": 2}
    if how == "groups":
        data = lz.Responses(frame.assign(group=frame.index % 2), group="group")
    fit = lz.fit(model, data, "hmc" if how == "posterior" else "ml", **options)
    assert (((lz.skill_probabilities(fit) > 0.5) == skills).mean() > 0.85).all()


def test_a_constant_item_a_plain_array_and_a_saved_fit(tmp_path):
    frame, _ = table()
    fit = lz.fit(lz.DiagnosticClasses(NEEDS.to_numpy()), frame.assign(q7=1, q8=0))
    without = lz.fit(
        lz.DiagnosticClasses(NEEDS.rename_axis("item").reset_index()), frame.iloc[:, :7]
    )
    assert fit.log_likelihood == pytest.approx(without.log_likelihood, abs=1e-3)
    assert fit.params["guessing"][7:].to_numpy().tolist() == [1, 0]
    assert fit.params["slipping"][7:].to_numpy().tolist() == [0, 1]
    fit.save(tmp_path / "fit.nc")
    loaded = lz.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(lz.skill_probabilities(loaded), lz.skill_probabilities(fit))


def test_an_array_is_in_the_items_order_and_a_table_by_their_names(tmp_path):
    frame, numbers = table()[0], [1, 0, *range(2, 9)]
    expected = lz.fit(lz.DiagnosticClasses(NEEDS), frame).log_likelihood
    for needs in (NEEDS.to_numpy(), NEEDS.assign(item=numbers).sort_values("item")):
        lz.fit(lz.DiagnosticClasses(needs), frame.set_axis(numbers, axis=1)).save(tmp_path / "f.nc")
        assert lz.load(tmp_path / "f.nc").score_samples().sum() == pytest.approx(expected)


@pytest.mark.slow
def test_groups_have_their_own_mastery_and_items_can_be_freed():
    frame, skills = table()
    data = lz.Responses(frame.assign(group=skills[:, 1]), group="group")
    fit = lz.fit(lz.DiagnosticClasses(NEEDS, "lcdm"), data)
    np.testing.assert_allclose(fit.params["mastery"], fit.params["weights"].to_numpy() @ PROFILES)
    assert lz.invariance_test(fit, items=["q6"])["df"]["q6"] == 4


def test_a_right_answer_that_the_alphabet_chose_is_warned_of():
    words = table()[0].map({0: "wrong", 1: "right"}.get)
    for model in (lz.DiagnosticClasses(NEEDS), lz.LTA(1, item_model="3pl")):
        notes = lz.fit(model, words, starts=1, max_iter=3).warnings
        assert [note for note in notes if "second level, such as 'wrong'" in note]
    declared = lz.Responses(words, ordinal=dict.fromkeys(words, ("wrong", "right")))
    assert not lz.fit(lz.DiagnosticClasses(NEEDS), declared).warnings


def test_a_selection_tells_q_matrices_apart_without_printing_them():
    other = NEEDS.assign(add=NEEDS["add"].mask(NEEDS.index == "q8", 0))
    found = lz.select(lz.grid(lz.DiagnosticClasses, q_matrix=[NEEDS, other]), table()[0]).table
    assert found["q_matrix"].nunique() == 2
    assert "q8" not in found.to_string()


def test_reversed_items_and_profiles_that_look_alike_are_warned_of():
    frame, _ = table()
    fit = lz.fit(lz.DiagnosticClasses(NEEDS), frame.assign(q7=1 - frame["q7"]))
    assert [note for note in fit.warnings if "answer to 'q7' less likely" in note]
    fit = lz.fit(lz.DiagnosticClasses(NEEDS), frame.drop(columns=["q0", "q3"]))
    assert [note for note in fit.warnings if "'000', '001', '100', '101'" in note]


@pytest.mark.parametrize(
    ("needs", "changes", "message"),
    [
        (2 * NEEDS, {}, "must hold 0 and 1"),
        (NEEDS.reset_index(), {}, "columns of numbers, and has 'index'"),
        (NEEDS.to_numpy()[1:], {}, "Of the 8 lines"),
        (NEEDS.drop("q2"), {}, "none names 'q2'"),
        (NEEDS.mul(NEEDS.index != "q3", axis=0), {}, "gives 'q3' no skill"),
        (NEEDS.assign(spare=0), {}, "skills 'spare'"),
        (NEEDS.assign(again=NEEDS["add"]), {}, "skills 'add', 'again'"),
        (NEEDS, {"q1": np.arange(600) % 3}, "binary items, unlike 'q1'"),
    ],
)
def test_a_q_matrix_that_does_not_suit_the_data_is_refused(needs, changes, message):
    with pytest.raises(ValueError, match=message):
        lz.fit(lz.DiagnosticClasses(needs), table()[0].assign(**changes))


@pytest.mark.parametrize(
    ("rule", "expected"), [("dina", (-42841.491, 63)), ("lcdm", (-42738.56, 81))]
)
def test_the_english_examination_as_in_cdm(field, rule, expected):
    fit = lz.fit(lz.DiagnosticClasses(field("ecpe_q"), rule), field("ecpe"))
    assert (pytest.approx(fit.log_likelihood, abs=0.05), fit.n_parameters) == expected
    if rule == "dina":
        np.testing.assert_allclose(fit.params["weights"][[0, -1]], [0.343, 0.436], atol=1e-3)
