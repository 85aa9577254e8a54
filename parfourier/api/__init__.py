"""One module per command, holding the Python function of the same name."""
