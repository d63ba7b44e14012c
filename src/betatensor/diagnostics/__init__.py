"""Measures of a model, on plain blocks."""
