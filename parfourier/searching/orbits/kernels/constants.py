"""Numbers that the orbit kernels share with their callers. This module does not import numba."""

# A column of the plane is half a bin of a segment. So many are summed at once, whatever the width of the vectors.
BLOCK_COLUMNS = 256
# The distance between templates, in rms radians. They lie on a hexagonal lattice, and lose a tenth of the power.
SPACING = 0.85
ROW_SPACING = SPACING * 3**0.5 / 2
# Templates reach so many radians beyond the widest orbit, so that its own nearest is among them.
OVERHANG = 0.25
# A segment has so many sub-vectors when it is followed up.
PARTS = 4
# The columns of a track that is being followed. Its phase is rate t + cosine cos(omega t) + sine sin(omega t) turns,
# for t in spans from mid-observation. `middle` is the bin halfway between its lowest and highest frequencies.
FOLLOWED = ("rate", "cosine", "sine", "omega", "power", "middle")
