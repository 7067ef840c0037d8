"""The JIT and its cache, and the machine operations that kernels share."""
