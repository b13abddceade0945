"""The search for the plant and noise that are worst for a policy."""
