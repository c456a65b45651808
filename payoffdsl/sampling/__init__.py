"""Draws paths, and turns what is measured on them into figures with error bars."""
