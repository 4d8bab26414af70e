"""Named rates over grids: batching, sharding and resuming."""
