"""Reading and writing tables, problems and policies."""
