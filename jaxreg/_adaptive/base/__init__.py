"""What all parts of a search share: its static sizes, and its arrays."""
