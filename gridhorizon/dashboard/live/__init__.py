"""The running areas, as a viewer hears them."""
