"""Presets. Each folder has `parameters` and `preset`, which `scenario` finds by itself."""
