"""The estimator for data from the field. docs/hybrid.md explains it; `estimator.py` is where to start."""

from state_estimators.hybrid.estimator import Hybrid

__all__ = ["Hybrid"]
