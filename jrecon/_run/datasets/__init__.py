"""Labelled data sets: samples across a range of materials, each solved for its properties."""
