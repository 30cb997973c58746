"""`skyjury calibrate` fits a scenario's tolerances, dropouts and corridors to a recording."""
