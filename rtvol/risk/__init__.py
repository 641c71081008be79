"""What a risk desk derives from updates: alerts and portfolio risk."""
