"""Stage 3: market and fixings files, and the part of a market that one product needs."""
