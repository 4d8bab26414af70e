"""The bound in which the receiver is told the state."""
