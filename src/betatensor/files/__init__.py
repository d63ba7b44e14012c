"""Reading tensors from files and tables, and writing results."""
