"""An area's own filter. It sees the area's own readings, and nothing that a neighbour says."""
