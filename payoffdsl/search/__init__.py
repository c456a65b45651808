"""Finds the boundary terms of the jumps that the ray could not remove."""
