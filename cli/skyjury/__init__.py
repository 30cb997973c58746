"""What the operator runs: the `skyjury` command, the simulator and the local cluster."""
