"""One module a question, grouped as the manual is. Each works on the frozen record of a fit."""
