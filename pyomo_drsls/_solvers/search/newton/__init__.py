"""Newton steps on a box's relaxation, for where cuts converge slowly.

Cuts need many rounds to learn the curvature of a smooth average, and each round costs hundreds of
pivots. A general conic solver knows the curvature, but factors a matrix that grows with the
samples. Here each sample's own variable is eliminated, so the matrix is only as large as the
policy. Bounds are proved from the multipliers by weak duality, like those of HiGHS.
docs/explanation/newton-steps.md has the derivation.
"""
