"""Pages of HTML that stand alone: the desk's report, and the client's page."""
