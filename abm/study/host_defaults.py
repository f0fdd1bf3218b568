"""The defaults of a hosting study, apart so that `abm --help` need not import the engines."""

PLACEMENTS = 3
RESOLUTION = 0.05
