"""The energy that arrives: its distribution, and fitting one to measurements."""
