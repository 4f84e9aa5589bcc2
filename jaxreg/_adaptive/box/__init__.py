"""The decisions within one box: its nested fits, how good they are, and which one it gets."""
