"""From a forward model and data to estimates, their errors, and what the data leave open."""
