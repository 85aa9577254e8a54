"""From detections to measured candidates: refinement, properties, relatives and sifting."""
