"""Pure functions from stretches of spectrum and a hypothesis to a frozen fit. Nothing here changes the residual."""
