"""The rate of a code whose words have a memory of their own, for a battery of any size."""
