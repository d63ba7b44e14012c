"""The checked data, what is asked of it, and both as the solver takes them."""
