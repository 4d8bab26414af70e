"""The bound in which the receiver is told the harvests, and keeps a virtual battery."""
