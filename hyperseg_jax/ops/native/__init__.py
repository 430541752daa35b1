"""C++ kernels for the CPU, behind XLA's foreign function interface. Sources are in `src/`."""
