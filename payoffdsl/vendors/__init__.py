"""Reads tables as vendors and people save them: fixings, curves, dividends and vols."""
