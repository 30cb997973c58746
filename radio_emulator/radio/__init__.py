"""The emulated radio, which decides who hears which frame, and when."""
