"""The compiled layer: plain functions on plain state. `step.py` is the place to start."""
