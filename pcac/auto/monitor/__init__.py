"""Detectors. Each follows the loop, reports events, and changes nothing but itself."""
