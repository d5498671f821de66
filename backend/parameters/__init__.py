"""A program's parameters as users see them: their dimensions, scales, priors and constraints."""
