"""Data layouts. Each knows how to make one pass over its data, and nothing of the updates."""
