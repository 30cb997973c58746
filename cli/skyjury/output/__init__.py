"""What several commands show or write: sentences, tables, the board, CSV and scenarios."""
