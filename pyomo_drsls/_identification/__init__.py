"""From a measured log to a problem."""
