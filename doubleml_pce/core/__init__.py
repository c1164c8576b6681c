"""What every part needs: errors, notes, limits, seeds, jobs and text."""
