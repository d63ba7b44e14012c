"""Running starts: one, many, or a race, on threads or on an executor."""
