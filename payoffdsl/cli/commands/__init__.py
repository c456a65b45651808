"""Each command hands its arguments to the function of the same name in the Python API."""
