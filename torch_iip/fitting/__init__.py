"""One given model against the data: noise, links, steps and starts."""
