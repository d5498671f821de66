"""Linear latent structure analysis: its method of moments, its fitters and its result."""
