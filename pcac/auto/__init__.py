"""`PCAC.auto`, built on the plain controller's stages. Files without an underscore are kernels."""
