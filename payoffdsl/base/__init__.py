"""What every stage needs: errors, limits, and text as people save it."""
