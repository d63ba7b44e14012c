"""One step as a pure function of arrays: the updates, their penalties and extrapolation."""
