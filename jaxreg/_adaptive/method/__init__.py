"""The decisions of the search: which degree a box gets, and when it is split, retried or pruned."""
