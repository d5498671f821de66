"""Functions of a fit: selection, checks of fit, standard errors and interpretation."""
