"""Linear models: state space and transfer functions, as difference equations."""
