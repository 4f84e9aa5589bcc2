"""The search over boxes: which are split, which splits stay, and the leaves that result."""
