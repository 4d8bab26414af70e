"""The rate of a channel whose state both sides can follow."""
