"""The transports that move frames: UDP, HTTP and serial ports."""
