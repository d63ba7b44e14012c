"""The engines that compile passes. Importing `gpu` loads Triton, and any other llvmlite."""
