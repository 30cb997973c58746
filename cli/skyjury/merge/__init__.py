"""`merge`: the flight logs of a sortie, made into one run directory."""
