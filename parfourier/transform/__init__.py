"""The long real FFT, in memory or out of core."""
