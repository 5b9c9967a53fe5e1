"""Targets: their terms, and how they are measured on images, on slices and at coarser scales."""
