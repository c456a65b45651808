"""Shows what the desk finds: as tables, JSON, CSV and workbooks, in desk units."""
