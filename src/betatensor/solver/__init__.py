"""The update rules, extrapolation, starts, and the one loop that drives them."""
