"""Our samplers beside plain NumPyro and Stan, by the least bulk ESS per processor second.

All have the same priors, and run four chains of 1,000 draws on all cores, after 200 transitions of
warm-up for "hmc" and 500 for the others. Our search for modes counts, and so does compilation,
except Stan's. A peer's ESS is summed over its chains, which spares it any switch of labels or signs
between them. The least ESS varies much from run to run, so times and ESS are means over three
seeds. Stan runs if CMDSTAN names CmdStan's folder.

python -m benchmarks.posteriors [lca] [2pl] [mlta] [mclt]
"""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from numpyro.infer import MCMC, NUTS

import latentzoo as lz
from benchmarks.harness import machine, measure

MODELS = {"lca": lz.LCA(3), "2pl": lz.LTA(1), "mlta": lz.MLTA(2, 1)}
CHAINS, WARMUP, DRAWS, SEEDS = 4, 500, 1000, range(3)
FOLDER = Path(__file__).parents[1] / "build" / "stan"


def answers(name: str) -> np.ndarray:
    """The votes, or for the 2PL 1,000 simulated rows of 20 items. Gaps are NaN."""
    if name != "2pl":
        votes = lz.load_dataset("house_votes").drop(columns="party")
        return votes.eq("y").mask(votes.isna()).to_numpy(float)
    rng = np.random.default_rng(0)
    logits = rng.normal(size=20) + rng.normal(size=(1000, 1)) * rng.uniform(0.5, 2, 20)
    return 1.0 * (rng.logistic(size=logits.shape) < logits)


def classes(n_classes: int, yes: Any, no: Any) -> None:
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.full(n_classes, 2.0)))
    probs = numpyro.sample("probs", dist.Beta(1, 1).expand([yes.shape[1], n_classes]))
    logs = yes @ jnp.log(probs) + no @ jnp.log1p(-probs) + jnp.log(weights)
    numpyro.factor("answers", jax.nn.logsumexp(logs, -1).sum())


def traits(n_classes: int, yes: Any, no: Any, n_nodes: int = 0) -> None:
    """With a trait for each row, or else Gauss-Hermite quadrature."""
    weights = jnp.full(n_classes, 2.0)
    weights = numpyro.sample("weights", dist.Dirichlet(weights)) if n_classes > 1 else weights / 2
    shape = n_classes, 1, yes.shape[1]
    intercepts = numpyro.sample("intercepts", dist.Normal(0, 3).expand(shape))
    slopes = numpyro.sample("slopes", dist.Normal(0, 2).expand(shape))
    if n_nodes:
        nodes, masses = np.polynomial.hermite_e.hermegauss(n_nodes)
        logits = intercepts + slopes * nodes[:, None]
        logs = logits @ yes.T - jax.nn.softplus(logits) @ (yes + no).T
        logs = jax.nn.logsumexp(logs + np.log(masses)[:, None], 1)
    else:
        logits = intercepts + slopes * numpyro.sample("traits", dist.Normal().expand([len(yes), 1]))
        logs = (yes * logits - (yes + no) * jax.nn.softplus(logits)).sum(-1)
    numpyro.factor("answers", jax.nn.logsumexp(logs + jnp.log(weights)[:, None], 0).sum())


def least_ess(chains: np.ndarray) -> float:
    """Of (chain, draw, parameter)."""
    each = (xr.Dataset({"x": (("chain", "draw", "parameter"), own[None])}) for own in chains)
    return float(sum(az.ess(own)["x"] for own in each).min())


def ours(method: str, name: str, seed: int) -> Callable[[], Any]:
    def work() -> Callable[[], float]:
        fit = lz.fit(MODELS[name], data, method, seed=seed, progress=False)
        return lambda: fit.summary()["ess_bulk"].min()

    data = answers(name)
    return work


def plain(name: str, seed: int, **options: int) -> Callable[[], Any]:
    def work() -> Callable[[], float]:
        sampler = MCMC(kernel, **lengths, num_chains=CHAINS, progress_bar=False)
        sampler.run(jax.random.key(seed), 1.0 * (data == 1), 1.0 * (data == 0))
        draws = sampler.get_samples(group_by_chain=True)
        parts = [np.reshape(draws[n], (CHAINS, DRAWS, -1)) for n in draws.keys() - {"traits"}]
        return partial(least_ess, np.concatenate(parts, -1))

    numpyro.set_host_device_count(CHAINS)
    data, lengths = answers(name), {"num_warmup": WARMUP, "num_samples": DRAWS}
    kernel = NUTS(partial(classes if name == "lca" else traits, MODELS[name].n_classes, **options))
    return work


def stan(name: str, seed: int) -> Callable[[], Any]:
    def read(chain: int) -> pd.DataFrame:
        draws = pd.read_csv(Path(FOLDER, f"output_{chain + 1}.csv"), comment="#")
        return draws.filter(regex="^(weights|probs|intercepts|slopes)")

    def work() -> Callable[[], float]:
        settings = f"sample num_warmup={WARMUP} num_samples={DRAWS} data file=data.json"
        settings += f" random seed={1 + seed}"
        runs = [
            subprocess.Popen(
                [program, *settings.split(), f"id={k}", "output", f"file=output_{k}.csv"],
                cwd=FOLDER,
                stdout=subprocess.DEVNULL,
            )
            for k in range(1, CHAINS + 1)
        ]
        if any(run.wait() for run in runs):
            raise RuntimeError(f"Stan failed on {name}.")
        return lambda: least_ess(np.stack([*map(read, range(CHAINS))]))

    data, program = answers(name), Path(FOLDER, f"model_{name}")
    FOLDER.mkdir(parents=True, exist_ok=True)
    shutil.copy2(Path(__file__).with_name("stan") / f"{name}.stan", program.with_suffix(".stan"))
    build = ["make", "STAN_NO_RANGE_CHECKS=true", program]
    subprocess.run(build, cwd=os.environ["CMDSTAN"], check=True, stdout=subprocess.DEVNULL)
    tables = {"yes": 1 * (data == 1), "no": 1 * (data == 0), "answers": 1 * (data == 1).T}
    sizes = {"N": len(data), "J": data.shape[1], "K": MODELS[name].n_classes}
    Path(FOLDER, "data.json").write_text(json.dumps(sizes | tables, default=np.ndarray.tolist))
    return work


def compare(name: str) -> None:
    contenders: dict[str, Any] = {method: partial(ours, method) for method in ("hmc", "nuts")}
    contenders |= {"NumPyro": plain} | ({"Stan": stan} if "CMDSTAN" in os.environ else {})
    if name != "lca":
        contenders["NumPyro, 41 nodes"] = partial(plain, n_nodes=41)
    print(repr(MODELS[name]), answers(name).shape)
    speeds = []
    for label, contender in contenders.items():
        runs = np.array([measure(partial(contender, name, seed)) for seed in SEEDS])
        (seconds, ess, _, spent), each = runs.mean(0), runs[:, 1] / runs[:, 3]
        speeds.append(ess / spent)
        print(
            f"  {label:18}{seconds:6.1f} s, {spent:6.1f} of processor   ESS {ess:5.0f}",
            f"  {speeds[-1]:6.1f} per processor second ({each.min():.1f} to {each.max():.1f})",
            f"  {speeds[0] / speeds[-1]:.1f}x" * (label != "hmc"),
            flush=True,
        )


def two_traits() -> Callable[[], Any]:
    """`MCLT(2, 2)` on the votes has no peer. The figure says whether it converged."""
    data = answers("mclt")
    return lambda: lz.diagnostics([lz.fit(lz.MCLT(2, 2), data, "hmc", progress=False)]).iloc[0]


if __name__ == "__main__":
    print(machine("jax", "numpyro"))
    for chosen in sys.argv[1:] or [*MODELS, "mclt"]:
        if chosen in MODELS:
            compare(chosen)
        else:
            print("MCLT(2, 2): {:.0f} s\n{}".format(*measure(two_traits)))
