"""The DSO's cost and the tariffs."""
