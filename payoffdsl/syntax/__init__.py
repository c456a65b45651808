"""Stage 1: `.payoff` text to a syntax tree with source spans."""
