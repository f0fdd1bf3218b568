"""The fast engine. It traces the formulas that Mesa and torch run, and compiles them.

A block of rollouts is played side by side, one to each lane of a vector, in four kernels:

1. `signals`: what all prosumers share, for every step;
2. `households`: each household's recurrence, which gives its loads;
3. `market`: the grid and the tariff, which replace each load by the bill's derivative in it;
4. `households` again, backwards in time, which gives the gradient of each payoff.

`household_formulas` and `market_formulas` trace, `block` lays out the memory, and `engine` spreads
the blocks over threads.
"""
