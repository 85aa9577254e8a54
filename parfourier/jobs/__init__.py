"""Run searches: their settings, many inputs, checkpoints, forecasts and output files."""
