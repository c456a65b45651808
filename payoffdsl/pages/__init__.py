"""Charts, and the report that gathers them on one page."""
