"""The `Fit` class, and the code that labels, displays, exports and saves a fit."""
