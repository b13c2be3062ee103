"""What the operator is told: qualities, deviations and named faults."""
