"""Many fits of ``"glm"`` at once, which share their passes over the rows."""
