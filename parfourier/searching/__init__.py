"""From a whitened spectrum to detections: the plan, the scan, screening, and the statistics that rank them."""
