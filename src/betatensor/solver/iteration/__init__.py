"""The decisions between steps: what to accept, how much momentum, which method, when to stop."""
