"""What is done to samples and photons before the transform: take out interference, and spare the signals."""
