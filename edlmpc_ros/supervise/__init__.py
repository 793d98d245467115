"""Whether the plant does what the model says, and what of a disturbance is fought."""
