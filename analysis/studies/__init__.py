"""Studies that fit a model to many simulated tables."""
