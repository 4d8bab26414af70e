"""The window bound, for a transmitter that sees neither the state nor the outputs."""
