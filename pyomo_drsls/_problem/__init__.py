"""What is to be solved: plant, samples, radii, costs and limits. NumPy only."""
