"""Runs the stages in order. Start with `driver`."""
