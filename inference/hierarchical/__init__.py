"""Fitting and using the hierarchical mixture."""
