"""The fitters, the start search, and the `Fit` that they all return."""
