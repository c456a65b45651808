"""Finds the boundary terms of the jumps that the line could not remove."""
