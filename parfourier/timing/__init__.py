"""Arrival times: the Earth's motion, time scales, observatories and binary orbits."""
