"""The delay of radio waves in the interstellar plasma."""

# Seconds of delay at 1 MHz for a DM of 1 pc/cm^3, by the convention of pulsar timing.
DISPERSION_CONSTANT = 1 / 2.41e-4
