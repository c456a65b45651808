"""Finds the boundary terms of the jumps that the ray could not remove.

A *surface* is where one comparison's g is zero. Start with `directions`.
"""
