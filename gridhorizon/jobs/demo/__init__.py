"""The demo: six IEEE 118 areas, live, on a simulated grid whose truth is known."""
