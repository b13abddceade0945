"""Example problems that ship with the package."""
