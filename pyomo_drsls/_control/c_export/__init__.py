"""The adaptive controller as C99: the code beside this file, and constants made for it."""
