"""The published moving-horizon methods, centralized and partitioned."""
