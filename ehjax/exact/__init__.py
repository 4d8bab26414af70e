"""The exact capacity of the noiseless unit battery: flows, the path bound and their solver."""
