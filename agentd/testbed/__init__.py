"""What a daemon needs only in the testbed: its link to the emulator, and the attacks."""
