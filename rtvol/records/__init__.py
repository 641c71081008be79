"""What rtvol publishes: updates and the count of ticks."""
