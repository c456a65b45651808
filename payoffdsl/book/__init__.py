"""Prices many trades, on this machine or on a cluster."""
