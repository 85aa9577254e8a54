"""Inputs and outputs. The modules here open or write any of them, by way of `formats/`, `tables/` and `disk/`."""
