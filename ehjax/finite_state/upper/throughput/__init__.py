"""The online throughput of intervals of one slot, as a bound on the capacity."""
