"""The `payoff` command."""
