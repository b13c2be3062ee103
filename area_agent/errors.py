"""The error for a method that fails on good input."""


class EstimatorError(RuntimeError):
    """The estimator broke down, or gave something that is no estimate."""
