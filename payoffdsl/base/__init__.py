"""What every stage needs: errors, limits, calendars, threads, and text as people save it."""
