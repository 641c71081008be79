"""The covariance of many instruments, in the stages that docs/matrix.md describes."""
