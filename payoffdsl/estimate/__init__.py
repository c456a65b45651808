"""Stage 7: draws paths, runs kernels on them, and gives estimates with error bars."""
