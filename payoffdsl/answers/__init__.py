"""Shows what the desk finds: as tables, JSON, CSV and charts, in desk units."""
