"""Stage 6: engines run a graph on many paths at once. They know nothing of payoffs or models."""
