"""Plots. Each takes `ax=`, and imports Matplotlib only when it is drawn."""
