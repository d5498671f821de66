"""The simulated tables that `benchmarks.r_peers` fits."""

import numpy as np
import pandas as pd
from scipy.special import expit

ITEMS = [f"q{k}" for k in range(8)]
PATTERN = {"first": ITEMS[:4], "second": ITEMS[4:]}
# The binary digits of 1 to 7, for 28 items: their covariates, or the skills that they need.
DIGITS = pd.DataFrame((np.arange(28)[:, None] % 7 + 1) // [1, 2, 4] % 2).add_prefix("q", axis=0)


def likert(n: int, n_items: int = 8, levels: int = 4, correlation: float = 1) -> pd.DataFrame:
    """Two groups, two traits with half of the items each, and one answer in twenty missing."""
    rng = np.random.default_rng(0)
    group, (first, other) = rng.integers(2, size=n), rng.standard_normal((2, n))
    traits = np.array([first, correlation * first + (1 - correlation**2) ** 0.5 * other])
    traits = (traits * (1 + 0.3 * group) + 0.5 * group).T[:, np.arange(n_items) * 2 // n_items]
    latent = traits * rng.uniform(1, 2, n_items) + rng.normal(0, 0.7, n_items)
    latent += rng.logistic(size=latent.shape)
    latent[:, 1] += 0.8 * group
    cuts = np.linspace(-3, 3, levels + 1)[1:-1]
    frame = pd.DataFrame((latent[..., None] > cuts).sum(-1)).add_prefix("q")
    return frame.mask(rng.random(frame.shape) < 0.05).assign(group=group)


def guessed(n: int, size: int = 20) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    logits = rng.standard_normal((n, 1)) * rng.uniform(1.5, 2.5, size) + rng.uniform(-2, 0, size)
    return pd.DataFrame((rng.random((n, size)) < 0.2 + 0.8 * expit(logits)) * 1).add_prefix("q")


def explained(n: int) -> pd.DataFrame:
    """A trait that follows two covariates, and items whose easiness follows from `DIGITS`."""
    rng = np.random.default_rng(7)
    x, group = rng.normal(40, 10, n), rng.integers(2, size=n)
    trait = 0.05 * (x - 40) + 0.4 * group + rng.standard_normal(n)
    logits = trait[:, None] + DIGITS.to_numpy() @ [0.9, -0.6, -0.4]
    frame = pd.DataFrame((rng.random(logits.shape) < expit(logits)) * 1, columns=DIGITS.index)
    return frame.assign(x=x, group=group)


def skilled(n: int) -> pd.DataFrame:
    """Answers under the DINA rule, to items that need the skills in `DIGITS`."""
    rng = np.random.default_rng(8)
    skills = rng.standard_normal((n, 1)) + rng.standard_normal((n, 3)) > [-0.7, 0, 0.7]
    enough = skills @ DIGITS.to_numpy().T == DIGITS.sum(axis=1).to_numpy()
    right = rng.random(enough.shape) < rng.uniform(0.1, 0.3, len(DIGITS)) + 0.6 * enough
    return pd.DataFrame(right * 1, columns=DIGITS.index)


def classes(n: int) -> pd.DataFrame:
    """Three classes, items of three levels of which the first two agree, and a covariate."""
    rng = np.random.default_rng(2)
    x = rng.standard_normal(n)
    member = np.digitize(x + rng.logistic(size=n), [-0.7, 0.9])
    probs = 0.15 + 0.55 * (rng.integers(3, size=(3, 8, 1)) == np.arange(3))
    answers = (rng.random((n, 8, 1)) > probs[member].cumsum(-1)).sum(-1)
    answers[:, 1] = np.where(rng.random(n) < 0.3, answers[:, 0], answers[:, 1])
    return pd.DataFrame(answers + 1, columns=ITEMS).assign(x=x, group=x > 0)


def profiles(n: int, size: int = 4) -> pd.DataFrame:
    """Three classes with their own covariances. A fifth of the rows are labelled."""
    rng = np.random.default_rng(3)
    member, roots = rng.integers(3, size=n), np.eye(size) + 0.3 * rng.normal(size=(3, size, size))
    values = rng.normal(0, 1.2, (3, size))[member]
    values += (roots[member] @ rng.standard_normal((n, size, 1)))[..., 0]
    label = pd.Series(np.array(list("abc"))[member]).where(rng.random(n) < 0.2)
    return pd.DataFrame(values).add_prefix("q").assign(label=label)


def curves(n: int, n_waves: int = 5, n_classes: int = 1) -> pd.DataFrame:
    """Long, with dropout that depends on the first answer."""
    rng, times = np.random.default_rng(4), np.arange(n_waves)
    member = rng.integers(n_classes, size=(n, 1))
    first, slope = rng.standard_normal((2, n, 1))
    y = 20 + 3 * first + (1 + 3 * member + 0.7 * slope + 0.3 * first) * times - 0.1 * times**2
    y += rng.standard_normal((n, n_waves)) * (1 + 0.1 * times)
    long = pd.DataFrame(
        {"case": np.repeat(range(n), n_waves), "time": np.tile(times, n), "y": y.ravel()}
    )
    return long[(rng.random(y.shape) > 0.08 * times * expit(20 - y[:, :1])).ravel()]


def visits(n: int, n_classes: int = 1) -> pd.DataFrame:
    """Five visits at irregular times, with a dose that varies, and three kinds of outcome."""
    rng, case = np.random.default_rng(9), np.arange(n).repeat(5)
    time, dose = np.tile(range(5), n) + rng.random(5 * n), rng.standard_normal(5 * n)
    (first, slope), member = rng.standard_normal((2, n))[:, case], rng.integers(n_classes, size=n)
    curve = 0.7 * first * (n_classes == 1) + (0.2 - 0.5 * member[case]) * time + 0.3 * dose
    outcomes = {
        "level": curve + 0.3 * slope * time + rng.standard_normal(5 * n),
        "ill": (rng.random(5 * n) < expit(curve)) * 1,
        "count": rng.poisson(np.exp(curve)),
    }
    return pd.DataFrame({"case": case, "time": time, "dose": dose, **outcomes})


def panel(n: int, n_waves: int = 4) -> pd.DataFrame:
    """Three states, five binary items and a score, with a covariate and some empty waves."""
    rng = np.random.default_rng(5)
    x, states = rng.standard_normal(n), [rng.integers(3, size=n)]
    for _ in range(n_waves - 1):
        states.append((states[-1] + (rng.random(n) < expit(x - 1)) * rng.integers(1, 3, n)) % 3)
    state = np.transpose(states).ravel()
    probs = 0.15 + 0.7 * np.array([[0, 0, 0, 0, 0], [1, 1, 1, 0, 0], [0, 1, 1, 1, 1]])
    frame = pd.DataFrame((rng.random((len(state), 5)) < probs[state]) * 1).add_prefix("q")
    frame = frame.assign(score=state + rng.standard_normal(len(state)))
    frame[rng.random(len(frame)) < 0.1] = np.nan
    return frame.assign(
        case=frame.index // n_waves, time=frame.index % n_waves, x=x.repeat(n_waves)
    )


def lines(n: int) -> pd.DataFrame:
    """Cases of four rows, on one of two lines."""
    rng = np.random.default_rng(6)
    member, x = rng.integers(2, size=n).repeat(4), rng.normal(3, 2, 4 * n)
    y = np.where(member, 1 + 0.5 * x, 3 - 0.2 * x) + rng.standard_normal(4 * n)
    return pd.DataFrame({"case": np.arange(4 * n) // 4, "x": x, "y": y})
