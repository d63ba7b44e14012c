"""The engines that compile: `cpu` with llvmlite, and `graphs` and `triton` for torch on CUDA."""
