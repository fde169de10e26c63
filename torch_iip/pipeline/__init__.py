"""Sparse training of any torch module, with the loss, the batches and the optimiser of its user."""
