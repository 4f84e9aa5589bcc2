"""Index sets, domains, grids and nodes."""
