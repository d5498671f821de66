"""Vermunt's hierarchical mixture, for rows nested in cases."""
