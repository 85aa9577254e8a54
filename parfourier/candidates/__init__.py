"""From peaks to candidates: each signal is fitted, subtracted and described. Start with extraction.py."""
