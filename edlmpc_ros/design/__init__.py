"""Offline work: analysis, tuning, identification and reading logs."""
