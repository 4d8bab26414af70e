"""The information of one slot in the steady state."""
