"""Other programs that solve the extensive model, each in a process of its own."""
