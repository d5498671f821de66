"""Read a NumPyro program and integrate its latent variables out. No model family is imported."""
