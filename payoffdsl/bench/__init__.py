"""`payoff bench`. Its figures are printed, and never stored: see AADC's licence."""
