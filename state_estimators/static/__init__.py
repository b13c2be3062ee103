"""The published methods that fit one state to a window, with no memory."""
