"""What Theorem 3 and the sharp bound share, since both rest on the radii."""
