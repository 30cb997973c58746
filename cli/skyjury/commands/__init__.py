"""The commands are declared here: their arguments, their options and their help.

A command imports the code that does its work only when it is run, so that `--help` is quick. Click
names each command after its function, without the `_command`.
"""
