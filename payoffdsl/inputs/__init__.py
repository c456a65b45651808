"""Loads products and markets. Other packages look inside them through functions here."""
