"""What the market knows of each model: its entry, its Greeks, and how it is shifted and aged.

Every command imports this package as it starts, so nothing here may load NumPy or QuantLib.
"""
