"""The dual bound, which holds with feedback."""
