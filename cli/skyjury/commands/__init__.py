"""The declarations of the commands. Each imports its work when it is run, so help is quick."""
