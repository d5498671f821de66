"""Linear latent structure analysis, with Dirichlet scores over its pure types."""
