"""The helpers that tests share. docs/testing.md says what each module is for."""
