"""Multi-channel radio data: flatten and clean the band, dedisperse it, and find each signal's DM."""
