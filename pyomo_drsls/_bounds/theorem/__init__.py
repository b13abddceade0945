"""The paper's Theorem 3."""
