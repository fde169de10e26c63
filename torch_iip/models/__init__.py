"""A model as data, the `System`, with the equation language that writes one and the candidate terms of a search."""
