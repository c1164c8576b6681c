"""From the user's table to checked arrays."""
