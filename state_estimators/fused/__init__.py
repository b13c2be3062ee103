"""`fused`: filter locally, fuse afterwards, never feed back. See docs/fused.md."""

from state_estimators.fused.estimator import Fused

__all__ = ["Fused"]
