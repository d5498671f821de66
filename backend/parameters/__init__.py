"""A program's parameters as users see them: their axes, units, priors and constraints."""
