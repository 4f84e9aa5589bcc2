"""The public fitting functions, and the checks at their edge."""
