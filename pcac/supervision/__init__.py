"""Who is in charge: `PCAC.auto`, or its fallback. Files without an underscore are kernels."""
