"""Where a run sets out from."""
