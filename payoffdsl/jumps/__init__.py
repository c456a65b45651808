"""Stage 5: finds every jump of the payoff, and removes it or marks it for a search."""
