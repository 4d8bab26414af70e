"""The public functions that choose a method for a channel."""
