"""The delay bound, for a transmitter that sees the state but not the outputs."""
