"""Branch flows, and alarms for the case's voltage limits and ratings."""
