"""What both shells need in real time: frames handed over when due, and real autopilots."""
