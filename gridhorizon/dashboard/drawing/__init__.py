"""Where the buses and areas are drawn."""
