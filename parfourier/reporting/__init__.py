"""Pictures of a search's results (`plots`, `band_plots`), the figures that they make up, and the HTML page."""
