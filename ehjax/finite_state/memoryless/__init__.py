"""The capacity of a matrix, with or without a budget."""
