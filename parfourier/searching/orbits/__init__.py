"""The search for circular orbits: powers summed over segments, and the best followed up to full coherence."""
