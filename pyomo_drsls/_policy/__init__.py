"""The affine policy, and its closed-loop responses. NumPy only."""
