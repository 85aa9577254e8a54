"""The search of a spectrum: plan, whitening, plane scan and screening."""
