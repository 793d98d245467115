"""Readings in; the state, the disturbance and the innovations out."""
