"""What several methods share: output graphs, the soft game and the barrier solver."""
