"""The TOML that people write: scenarios, missions, rosters, keys and configs.

`schema` turns a parsed document into typed structs and does no I/O; `files` reads and writes.
"""
