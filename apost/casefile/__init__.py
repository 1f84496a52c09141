"""A case file: its keys, its formulas, and its run."""
