"""Simulated plants, the closed loop, its log and its plots."""
