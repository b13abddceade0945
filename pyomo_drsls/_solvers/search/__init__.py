"""Spatial branch and bound: the tree, its relaxations, branching and bound tightening."""
