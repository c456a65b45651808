"""Fits a rule for each right, and writes it into the graph as comparisons. Start with `policy`."""
