"""Being a process: its log, its signals, its tasks and its plug-ins."""
