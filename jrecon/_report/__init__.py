"""Comparisons of samples with a reference, as tables, plots and a page."""
