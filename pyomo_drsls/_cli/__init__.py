"""The drsls command."""
