"""One module a question. Each works on the frozen record of a fit."""
