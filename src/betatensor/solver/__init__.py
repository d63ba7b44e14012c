"""The mathematics of a fit, on a layout: one step in `updates`, and the loop in `iteration`."""
