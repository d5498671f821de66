"""Whether a model fits, is identified, and has sensible priors."""
