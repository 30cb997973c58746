"""Who is meant to hear whom: by range, by link budget, by measurement or by schedule."""
