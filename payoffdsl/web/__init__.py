"""The workbench: a local page for editing and pricing a product."""
