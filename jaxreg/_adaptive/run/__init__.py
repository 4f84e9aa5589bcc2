"""Plumbing that decides nothing: static sizes, blocks of boxes, and the host or a trace."""
