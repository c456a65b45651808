"""The open engine: CasADi differentiates a program, and one Numba loop runs the result."""
