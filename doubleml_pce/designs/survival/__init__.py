"""An outcome that is a censored time, and a landmark at which S is read."""
