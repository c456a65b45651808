"""Runs compiled products on paths: prices, Greeks, and the errors outside their bars."""
