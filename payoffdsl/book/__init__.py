"""Puts a question to each trade of a book, on this machine or a cluster. Start at `runner`."""
