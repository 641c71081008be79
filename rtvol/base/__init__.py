"""What every other package stands on: errors, limits, instants, and how kernels are compiled."""
