"""Fixed and joint solves, their results, and the explanation of infeasible ones."""
