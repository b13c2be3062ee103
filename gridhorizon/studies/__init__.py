"""The tables and figures of the published papers, measured again on simulated recordings."""
