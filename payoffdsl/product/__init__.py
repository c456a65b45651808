"""Stage 2: a syntax tree to a checked product, and from there to its cash flows as a graph."""
