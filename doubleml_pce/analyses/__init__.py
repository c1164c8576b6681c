"""One module or folder for each question that can be asked of a fit."""
