"""The delay bound, for a transmitter that sees a state which its outputs nearly show."""
