"""From a formula written with `abm.ops` to its derivatives, and to vectorised machine code.

`tracing` records a formula as a graph, which can be differentiated, and evaluated on any kind of
array. `kernel` writes loops in Python as LLVM code; evaluating a graph on its `values` puts the
formula inside them. `machine` compiles that code and keeps it on disk, and `threads` runs it on
all cores.
"""
