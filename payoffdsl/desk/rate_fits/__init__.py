"""Fits of models of rates to caplets and swaptions. The spec of a model names its `fit`."""
