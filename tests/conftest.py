import os
from pathlib import Path
from subprocess import CalledProcessError

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest

import latentzoo as lz
from benchmarks import simulations
from benchmarks.bfi import load as load_bfi
from latentzoo.inference.running import vectorised
from tests import oracles_mixed

matplotlib.use("Agg")
pytest.register_assert_rewrite("tests.parts")

_BESIDE_THE_CHECKOUT = Path(__file__).parents[2] / "shared" / "data" / "upstream"


@pytest.fixture(scope="session")
def upstream():
    """The folder of the downloadable data sets. Tests never download."""
    folder = Path(os.environ.get("LATENTZOO_DATA") or _BESIDE_THE_CHECKOUT)
    if not folder.is_dir():
        unavailable(f"needs the downloadable data sets in {folder}; see docs/development.md")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LATENTZOO_DATA", str(folder))
        yield folder


@pytest.fixture(scope="session")
def field(upstream):
    """Reads one of the teaching data sets with published results, which lie beside those."""
    if not (folder := upstream.parent / "field").is_dir():
        unavailable(f"needs the teaching data sets in {folder}; see docs/development.md")
    return lambda name: pd.read_csv(folder / f"{name}.csv")


@pytest.fixture(scope="session", autouse=True)
def user_cache(tmp_path_factory):
    """The command line must not write to the real one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder := tmp_path_factory.mktemp("cache")))
        yield folder / "latentzoo"


def pytest_itemcollected(item):
    if item.get_closest_marker("exhaustive"):
        item.add_marker("slow")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests compile for longer than they compute, so XLA does not optimise their code."""
    quick = item.get_closest_marker("optimized") is None
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quick)  # for any processes that it starts


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows whenever XLA compiles something."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def always_compiled(monkeypatch):
    """No step is interpreted, however small the fit."""
    monkeypatch.setattr(vectorised, "_WORTH_COMPILING", 0)


@pytest.fixture
def steps(monkeypatch):
    """A list that grows by the arguments of each step, compiled or interpreted. Set its `limit` to
    cut work off."""
    seen = _Calls()

    def counted(original):
        def call(*arguments):
            if len(seen) >= seen.limit:
                raise InterruptedError
            seen.append(arguments)
            return original(*arguments)

        return call

    monkeypatch.setattr(vectorised, "compiled_call", counted(vectorised.compiled_call))
    monkeypatch.setattr(
        vectorised._Interpreted, "__call__", counted(vectorised._Interpreted.__call__)
    )
    return seen


@pytest.fixture
def calls(steps, always_compiled):
    """The same, with all of them compiled."""
    return steps


class _Calls(list):
    limit = float("inf")


@pytest.fixture(scope="session")
def nltcs(upstream):
    return lz.load_dataset("nltcs")


@pytest.fixture(scope="session")
def votes():
    frame = lz.load_dataset("house_votes").drop(columns="party")
    return frame.set_axis(pd.Index([f"member {k}" for k in frame.index], name="who"))


@pytest.fixture(scope="session")
def votes_ab():
    return lz.load_dataset("house_votes_ab").drop(columns="party")


@pytest.fixture(scope="session")
def survey():
    """Two classes; items of two to four levels in several codings; a tenth of the cells missing."""
    rng = np.random.default_rng(0)
    classes = rng.random(600) < 0.35
    levels = {
        "pet": ["cat", "dog", "None"],
        "votes": ["no", "yes"],
        "band": [1, 2, 5, 9],
        "owns": [False, True],
        "works": [1, 2],
        "area": ["north", "south", "east"],
    }
    columns = {}
    for name, labels in levels.items():
        probs = 0.35 ** np.arange(len(labels))
        codes = rng.choice(len(labels), 600, p=probs / probs.sum())
        column = pd.Series(labels, dtype=object)[np.where(classes, len(labels) - 1 - codes, codes)]
        columns[name] = column.reset_index(drop=True).mask(rng.random(600) < 0.1)
    return pd.DataFrame(columns)


@pytest.fixture(scope="session")
def lca_fit(survey):
    return lz.fit(lz.LCA(2), survey)


@pytest.fixture(scope="session")
def mlta_fit(votes):
    return lz.fit(lz.MLTA(2, 1), votes)


@pytest.fixture(scope="session")
def lca_posterior(survey):
    return lz.fit(lz.LCA(2), survey, method="hmc", chains=2, warmup=300, draws=400)


@pytest.fixture(scope="session")
def clusters():
    """The answers and true classes of the MCLT paper's simulation."""
    x, classes = simulations.draw(np.random.default_rng(0), simulations.PAPER, 500)
    return pd.DataFrame(x), classes


@pytest.fixture(scope="session")
def mclt_fit(clusters):
    return lz.fit(lz.MCLT(2, 2, "EVI"), clusters[0], starts=6)


@pytest.fixture(scope="session")
def panel():
    frame, means = simulations.panel(0, [40, 25, 1, 60, 14], 12)
    return frame.assign(q0=frame["q0"].mask(frame.index % 7 == 0)), means


@pytest.fixture(scope="session")
def block_fit(panel):
    model = lz.MCLT(2, 1, block_effect=True)
    return lz.fit(model, lz.Responses(panel[0], case="judge"), method="vem", starts=3)


@pytest.fixture(scope="session")
def mixed():
    return oracles_mixed.survey(0, 500)[0]


@pytest.fixture(scope="session")
def mfamd_fit(mixed):
    return lz.fit(lz.MFAMD(2, 1), mixed)


@pytest.fixture(scope="session")
def bfi():
    try:
        return load_bfi()
    except (OSError, CalledProcessError):
        unavailable("needs R with the psych package; see docs/development.md")


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
