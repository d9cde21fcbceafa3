"""Identification from logged data."""
