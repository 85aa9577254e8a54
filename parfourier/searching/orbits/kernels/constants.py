"""Numbers that the orbit kernels share with their callers. This module does not import numba."""

# The lanes in a vector of float32, on any CPU.
FLOAT_LANES = 8
# A column of the plane is half a bin of a segment. A tile has whole blocks of this many, on any width of vector.
BLOCK_COLUMNS = 256
# The rms distance between templates. They lie on a hexagonal lattice, and lose a tenth of the power.
SPACING_RADIANS = 0.85
# The rms distance between the rows of that hexagonal lattice.
ROW_SPACING_RADIANS = SPACING_RADIANS * 3**0.5 / 2
# Templates reach this far beyond the widest orbit, so that its own nearest is among them.
OVERHANG_RADIANS = 0.25
# The sub-vectors that each segment is cut into when a track is followed up.
SUBVECTORS_PER_SEGMENT = 4
# The columns of a track that is being followed. Its phase is rate t + cosine cos(omega t) + sine sin(omega t) turns,
# for t in spans from mid-observation. `middle` is the bin halfway between its lowest and highest frequencies.
TRACK_FIELDS = ("rate", "cosine", "sine", "omega", "power", "middle")
