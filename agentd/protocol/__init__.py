"""What vehicles on flights tell each other beside their beliefs."""
