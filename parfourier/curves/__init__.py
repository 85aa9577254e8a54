"""The least-squares search of light curves whose times are too uneven for a Fourier spectrum. Start at `search`."""
