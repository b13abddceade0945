"""Work made of many solves: baselines, sweeps and the paper's experiment."""
