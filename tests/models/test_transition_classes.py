"""Latent transitions with classes of chains and with a random intercept."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import latentzoo as lz
from tests.oracles_waves import ROLES, Chains, panel

STAYERS = lz.Fixed("transitions", np.eye(2), class_=1)


def simulated(stayers=0.0, slope=0.0, n=1000):
    """Five binary items over four waves, in two states that a mover leaves with probability 0.3."""
    rng = np.random.default_rng(0)
    moves = (rng.random((n, 4)) < [0.4, 0.3, 0.3, 0.3]) * np.c_[
        np.ones(n), (rng.random((n, 1)) > stayers).repeat(3, 1)
    ]
    logits = 3 * (moves.cumsum(1) % 2) - 1.5 + slope * rng.normal(size=(n, 1))
    frame = pd.DataFrame(1 * (rng.random((4 * n, 5)) < expit(logits.reshape(-1, 1)))).add_prefix(
        "q"
    )
    return lz.Responses(frame.assign(case=frame.index // 4, time=frame.index % 4), **ROLES)


def test_classes_and_traits_are_a_sum_over_every_path():
    truth = Chains()
    fit, frame = truth.fit, truth.frame
    joint = {case: truth.joint(case) for case in frame["case"].unique()}
    assert fit.log_likelihood == pytest.approx(sum(np.log(own.sum()) for own in joint.values()))
    assert fit.n_parameters == 1 + 2 + 4 + 2 * (1 + 3 + 2 + 1) + 4 + 1 + 1 + 2
    given = np.array([own / own.sum() for own in joint.values()])
    np.testing.assert_allclose(fit.predict_proba(), given.sum((2, 3, 4, 5)), atol=1e-4)
    np.testing.assert_allclose(
        fit.trait_scores(), given.sum((1, 3, 4, 5)) @ truth.traits, atol=1e-3
    )
    paths = given.sum((1, 2))
    by_wave = dict(
        zip(
            joint,
            np.stack([paths.sum((2, 3)), paths.sum((1, 3)), paths.sum((1, 2))], 1),
            strict=True,
        )
    )
    states = [by_wave[row.case][row.time // 2 - 3] for row in frame.itertuples()]
    np.testing.assert_allclose(fit.predict_state_proba(), states, atol=1e-4)
    counts = [paths.sum((0, 3)), paths.sum((0, 1))]
    np.testing.assert_allclose(lz.transition_counts(fit), counts, atol=1e-3)


@pytest.mark.parametrize("axis", ["class", "group"])
def test_each_class_or_group_has_its_own_transitions_at_each_step(axis):
    rng = np.random.default_rng(0)
    answers, group = rng.integers(2, size=(20, 3)), np.arange(20) % 2
    first, moves = rng.dirichlet([2, 2], 2), rng.dirichlet([2, 2], (2, 2, 2))
    probs, shares = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.6, 0.4])
    joint = np.einsum(
        "ka,kab,kbc,an,bn,cn->nk", first, *moves.swapaxes(0, 1), *probs[:, answers].T.swapaxes(1, 2)
    )
    frame, params = pd.DataFrame(answers).add_prefix("q"), {"transitions": moves, "probs": probs}
    if axis == "class":
        model, data = lz.LatentTransition(2, "free", n_classes=2), {}
        params, expected = params | {"weights": shares, "state_probs": first}, joint @ shares
    else:
        model = lz.LatentTransition(2, "free").constrain(lz.ByGroup("transitions"))
        frame, data = frame.assign(group=group), {"group": "group"}
        params, expected = params | {"weights": first}, joint[range(20), group]
    fit = lz.with_params(model, params, lz.Responses(frame, time=[1, 2, 3], **data))
    assert fit.log_likelihood == pytest.approx(np.log(expected).sum())


@pytest.mark.slow
def test_movers_and_stayers_are_recovered_named_and_saved(tmp_path):
    fit = lz.fit(lz.LatentTransition(2, n_classes=2).constrain(STAYERS), simulated(stayers=0.4))
    assert (fit.n_parameters, fit.warnings) == (1 + 2 + 2 + 10, ())
    errors = lz.standard_errors(fit)
    np.testing.assert_array_equal(fit.params["transitions"][1], np.eye(2))
    assert abs(fit.params["weights"][1] - 0.4) < 4 * errors["weights"][1] < 0.25
    assert abs(fit.params["transitions"][0, 0, 1] - 0.3) < 4 * errors["transitions"][0, 0, 1] < 0.2
    named = fit.relabel(names={"class": ["movers", "stayers"], "state": ["no", "yes"]})
    named.save(tmp_path / "fit.nc")
    loaded = lz.load(tmp_path / "fit.nc")
    assert list(loaded.predict_proba()) == ["movers", "stayers"]
    assert list(loaded.predict_state_proba()) == ["no", "yes"]
    with pytest.raises(ValueError, match="would change the model"):
        fit.relabel(order={"class": [1, 0]})


@pytest.mark.slow
def test_a_random_intercept_is_recovered_where_a_plain_chain_overstates_staying():
    data = simulated(slope=1.5)
    fit, plain = (lz.fit(lz.LatentTransition(2, n_traits=n), data) for n in (1, 0))
    errors = lz.standard_errors(fit)
    assert (fit.n_parameters, fit.warnings) == (plain.n_parameters + 5, ())
    assert (abs(fit.params["slopes"] - 1.5) < 4 * errors["slopes"]).all()
    assert (np.diagonal(abs(fit.params - 0.7)["transitions"] - 4 * errors["transitions"]) < 0).all()
    assert (np.diagonal((plain.params - 4 * lz.standard_errors(plain))["transitions"]) > 0.7).all()


def test_the_only_class_is_the_first_state_and_has_its_name():
    data = lz.Responses(panel(), items=["ill", "z"], **ROLES)
    fit = lz.fit(lz.LatentTransition(2), data, starts=1, max_iter=3).relabel(names=["a", "b"])
    assert list(fit.predict_proba()) == ["a", "b"]


def test_two_waves_are_too_few_for_classes():
    data = lz.Responses(panel().query("time < 10"), items=["ill", "z"], **ROLES)
    with pytest.warns(lz.LatentZooWarning, match="2 waves cannot tell classes"):
        lz.fit(lz.LatentTransition(2, n_classes=2), data, starts=1, max_iter=3)


def test_settings_and_items_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="2 or more states"):
        lz.LatentTransition(1, n_classes=2)
    with pytest.raises(ValueError, match="at most 2"):
        lz.LatentTransition(2, n_traits=3)
    data = lz.Responses(panel(), items=["ill", "grade"], nominal=["grade"], **ROLES)
    with pytest.raises(ValueError, match="'grade' have none"):
        lz.fit(lz.LatentTransition(2, n_traits=1), data)
