"""Patch synthesis, after Liu and Shapiro: search in JAX, and cut and paste on the host."""
