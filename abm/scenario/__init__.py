"""The description of a study, and what is built from it."""
