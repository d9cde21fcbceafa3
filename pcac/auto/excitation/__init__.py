"""The test signal."""
