"""One control step: prediction, limits, the explicit and implicit laws."""
