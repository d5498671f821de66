"""How sure the estimates are: standard errors, the bootstrap and plausible values."""
