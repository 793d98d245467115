"""From messages to samples: when each was taken, and whether it counts."""
