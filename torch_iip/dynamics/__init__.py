"""A system as a torch module, and its simulation."""
