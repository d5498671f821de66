"""Reading a NumPyro program: its sites, its latent variables and its densities."""
