"""What a vehicle needs only with no emulator: go or no-go, and a record of its own."""
