"""Running a design: the receding-horizon controller and python-control."""
