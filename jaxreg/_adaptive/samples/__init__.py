"""Where the samples lie: an index that finds those of a box, and their convex hull."""
