"""Plots (`plots`) and the HTML page."""
