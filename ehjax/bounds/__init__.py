"""Upper bounds and the storage extremes."""
