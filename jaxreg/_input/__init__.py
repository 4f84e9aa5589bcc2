"""The edge where samples enter: shapes, labels, masks, precision and faults."""
