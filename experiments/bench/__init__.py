"""Benchmarks: speed, growth, endurance, and control without tuning."""
