"""What goes on a real radio: signed frames, and the checks that a receiver makes."""
