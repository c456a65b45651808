"""Stage 4: models, written once into the graph, turn future levels into formulas of normals."""
