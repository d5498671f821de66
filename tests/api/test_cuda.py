"""Every family's steps, laid out as for a GPU, run on the CPU and lowered for CUDA."""

import subprocess
import sys

import numpy as np
import pytest

import latentzoo as lz
from benchmarks import gpu
from latentzoo.backend import placement
from tests import small
from tests.inference.test_devices import assert_lowers_for_cuda


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "method"),
    [*small.EVERY_FITTER, *((model, "ml") for model in small.EXTENDED)],
    ids=small.name,
)
def test_the_steps_lower_for_cuda_without_a_callback(model, method, calls, monkeypatch):
    monkeypatch.setattr(placement, "breadth_of", lambda platform: 64)
    fit = lz.fit(model, small.responses(model), method, dtype="float32", **small.brief(method))
    assert np.isfinite(fit.log_likelihood)
    assert_lowers_for_cuda(calls)


def test_the_benchmark_notices_devices_that_disagree():
    cpu = gpu.Answers(np.array([0.5, 0.3]), np.array([0.001, 0.002]))
    near, far = (cpu._replace(values=cpu.values + np.array([0, shift])) for shift in (0.002, 0.02))
    assert gpu.disagreement(cpu, near) < 1 < gpu._MOST_ERRORS < gpu.disagreement(cpu, far)


@pytest.mark.exhaustive
@pytest.mark.optimized
def test_the_benchmark_can_be_rehearsed_on_a_cpu():
    command = [sys.executable, "-m", "benchmarks.gpu", "--device", "cpu", "--size", "0.02"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert printed.count("The answers differ") == len(gpu.JOBS)
