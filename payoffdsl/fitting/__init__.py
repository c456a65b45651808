"""Fits a local volatility to quotes, and turns it into long steps. Plain numbers, and no graph."""
