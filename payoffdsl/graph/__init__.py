"""The expression graph: the one thing that payoffs, models and engines share."""
