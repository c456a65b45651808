"""Settings for a process that is ours: the command, or a worker. A host's are left alone."""

from __future__ import annotations

# Objects made between runs of the garbage collector. Starting up and compiling make many objects
# and next to no garbage, so frequent runs only cost time; rare ones hold a little memory longer.
GC_THRESHOLD = 1_000_000

# Work is spread over our own threads; a pool inside BLAS would only cost start-up time.
BLAS_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1"}
