"""What a battery earns when each harvest lasts for very many channel uses."""
