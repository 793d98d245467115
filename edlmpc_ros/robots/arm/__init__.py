"""An arm from its URDF, driven by effort."""
