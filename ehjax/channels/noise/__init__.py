"""What happens to a symbol on its way: noise matrices, AWGN and fading."""
