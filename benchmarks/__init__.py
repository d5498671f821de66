"""Comparisons with peers and with published tables. Run each with `python -m`."""
