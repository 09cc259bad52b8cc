"""Sleep spindles: three detectors, their measures, and training."""
