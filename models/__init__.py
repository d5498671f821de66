"""The model families, their NumPyro programs, and the likelihood kernel they share."""
