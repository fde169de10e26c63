"""The compiled solver, and the timeline of events that takes one run through it."""
