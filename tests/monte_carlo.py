import arviz as az
import numpy as np
import xarray as xr


def mean_and_error(draws):
    """For (chain, draw, quantity): the means and their Monte Carlo errors."""
    data = xr.Dataset({"x": (("chain", "draw", "quantity"), np.asarray(draws, float))})
    return data["x"].mean(["chain", "draw"]).to_numpy(), az.mcse(data)["x"].to_numpy()
