"""Work that spans devices and processes, or outlives one."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import latentzoo as lz
from tests import parts, small

pytestmark = pytest.mark.slow

VOTES = str(files("latentzoo.data") / "house_votes.csv")

SHARDED = """
import json, sys, jax
port, process, *cases = map(int, sys.argv[1:])
if port:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
import latentzoo as lz
from latentzoo.inference.running import vectorised
from tests import small

def call(*arguments, original=vectorised.compiled_call):
    for leaf in jax.tree.leaves(arguments[4]):
        if isinstance(leaf, jax.Array):
            pieces.add(leaf.size // max(1, leaf.addressable_shards[0].data.size))
    return original(*arguments)

vectorised.compiled_call, pieces, found = call, set(), []
for model, method in (small.EVERY_FITTER[case] for case in cases):
    pieces.clear()
    fit = lz.fit(model, small.responses(model), method, device="all", **small.brief(method))
    found.append([max(pieces), fit.optima["objective"][0], fit.log_likelihood])
print(json.dumps(found))
"""

OWN_ROWS = """
import json, sys, jax
port, process = map(int, sys.argv[1:])
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
import latentzoo as lz
from latentzoo.data import divided
from tests import parts

divided.SAMPLE_SIZE, found = 120, []
for model, method, frame, roles in parts.jobs():
    own, options = parts.halves(frame)[process], parts.OPTIONS[method]
    fit = lz.fit(model, lz.Responses(own, **roles), method, local_rows=True, **options)
    found.append(parts.figures(fit, frame))
for data in (own.assign(id=range(len(own))) if process else own, own.iloc[:, process:]):
    try:
        lz.fit(lz.LCA(1), data, local_rows=True)
    except ValueError as error:
        found.append(str(error))
print(json.dumps(found))
"""

ON_THE_SECOND_DEVICE = """
import pickle, jax, latentzoo as lz
from latentzoo.inference.problems import prediction

def predict(*arguments, original=prediction.predict):
    print(jax.numpy.zeros(1).device.id)
    return original(*arguments)

prediction.predict, votes = predict, lz.load_dataset("house_votes")[:50]
for device in ("cpu:1", None):
    pickle.loads(pickle.dumps(lz.fit(lz.LCA(1), votes, device=device))).predict(votes)
"""

# A process that was started in the background would ignore Ctrl-C.
IN_A_TERMINAL = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("latentzoo", run_name="__main__")
"""


@pytest.fixture
def launch():
    """Starts Python with some arguments, and ends it after the test."""
    started = []

    def start(*arguments, **environment):
        command = [sys.executable, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        root = Path(__file__).parents[2]
        started.append(subprocess.Popen(command, cwd=root, env=os.environ | environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def output(process):
    printed, errors = process.communicate(timeout=900)
    assert process.returncode == 0, errors
    return printed


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def assert_sharded_alike(process, cases):
    found = json.loads(output(process).splitlines()[-1])
    for case, (pieces, height, _) in zip(cases, found, strict=True):
        model, method = small.EVERY_FITTER[case]
        alone = lz.fit(model, small.responses(model), method, **small.brief(method))
        assert (pieces, height) == (4, pytest.approx(alone.optima["objective"][0], abs=0.05))
    return found


@pytest.mark.exhaustive
def test_rows_are_divided_among_devices(launch):
    cases = range(len(small.EVERY_FITTER))
    assert_sharded_alike(launch("-c", SHARDED, 0, 0, *cases, JAX_NUM_CPU_DEVICES="4"), cases)


def test_a_fit_predicts_on_its_own_device(launch):
    printed = output(launch("-c", ON_THE_SECOND_DEVICE, JAX_NUM_CPU_DEVICES="2"))
    assert printed.split() == ["1", "0"]


@pytest.mark.exhaustive
def test_rows_are_divided_among_processes(launch):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port, cases = free.getsockname()[1], [0, 6, 8]
    first, second = (
        launch("-c", SHARDED, port, process, *cases, JAX_NUM_CPU_DEVICES="2") for process in (0, 1)
    )
    assert assert_sharded_alike(first, cases) == json.loads(output(second).splitlines()[-1])


def test_each_process_brings_its_own_rows(launch):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    both = [launch("-c", OWN_ROWS, port, process, JAX_NUM_CPU_DEVICES="2") for process in (0, 1)]
    first, second = (json.loads(output(process).splitlines()[-1]) for process in both)
    assert first == second
    *found, in_one_process, in_neither = first
    assert "looks like an ID" in in_one_process
    assert "Processes 0 and 1 differ in the column" in in_neither
    for figures, (model, method, frame, roles) in zip(found, parts.jobs(), strict=True):
        whole = lz.fit(model, lz.Responses(frame, **roles), method, **parts.OPTIONS[method])
        parts.assert_alike(figures, whole, frame)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_pool_of_processes_changes_nothing(lca_fit):
    with ProcessPoolExecutor(2) as pool:
        there = lz.bootstrap(lca_fit, 70, executor=pool)
    xr.testing.assert_identical(there.estimates, lz.bootstrap(lca_fit, 70).estimates)


@pytest.mark.exhaustive
def test_a_dask_cluster_survives_the_death_of_a_worker(votes):
    from distributed import Client, LocalCluster

    grid, local = lz.grid(lz.LCA, n_classes=range(1, 7)), {"host": "127.0.0.1"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, **local) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor(1) as aside,
    ):
        pids = client.run(os.getpid)
        search = aside.submit(lz.select, grid, votes, executor=client)
        victim = next(iter(pids))
        wait_until(lambda: client.processing()[victim])
        os.kill(pids[victim], signal.SIGKILL)
        assert not search.done()
        table = search.result(timeout=600).table
    pd.testing.assert_frame_equal(table, lz.select(grid, votes).table, check_exact=True)


@pytest.mark.optimized
@pytest.mark.exhaustive
def test_a_command_that_is_stopped_and_killed_ends_with_the_same_draws(launch, tmp_path, votes):
    flags = ["--exclude=party", "--classes=2", "--method=nuts", "--draws=6000", "--chains=2"]
    # A quick machine would finish a chain before its first state was due to be saved.
    often = "from latentzoo.inference.running import checkpoints; checkpoints._INTERVAL = 0.1"
    command = ["-c", often + IN_A_TERMINAL, "fit", VOTES, *flags, "--out", tmp_path / "out"]
    cache = {"XDG_CACHE_HOME": str(tmp_path)}

    def states():
        return {(path, path.stat().st_mtime) for path in (tmp_path / "out").rglob("state.npz")}

    process = launch(*command, **cache)
    wait_until(states)
    process.send_signal(signal.SIGINT)
    assert process.wait(timeout=10) == 130
    assert list((tmp_path / "latentzoo/compiled").iterdir())

    before, process = states(), launch(*command, **cache)
    wait_until(lambda: states() - before)
    process.kill()
    assert "Found the checkpoint" in process.communicate()[1]

    output(launch(*command, **cache))
    whole = lz.fit(lz.LCA(2), votes, "nuts", draws=6000, chains=2)
    xr.testing.assert_allclose(lz.load(tmp_path / "out/fit.nc").params, whole.params, rtol=1e-13)
    assert not (tmp_path / "out/checkpoints").exists()
