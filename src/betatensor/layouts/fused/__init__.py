"""The two walks as compiled kernels. Importing a module of this package loads llvmlite."""
