"""Measured traces, read from files as loggers and spreadsheets write them."""
