"""Channel tensors, sources, the timing view and the slot-level simulator."""
