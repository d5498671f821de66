"""The optimiser's parameters, starts and EM steps, which change a fit's speed but not its model."""
