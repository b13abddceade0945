"""The sharp bound, which is tighter than Theorem 3 on the same radii."""
