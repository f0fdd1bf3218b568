"""The fast engine, for affine policies on the built-in devices and tariffs.

`tracing` and `program` turn the households' own formulas into vectorised machine code with its
adjoint. `kernels` and `network` (numba) draw the random numbers, price the feeder and drive that
code. `sampling` lays out their inputs, and `engine` gives each thread a block of rollouts.
"""
