"""Position bias: how much each position of a slate is seen."""
