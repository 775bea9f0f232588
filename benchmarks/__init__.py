"""AutoDrop's benchmarks. As a regular package, it is found ahead of any installed one of this name."""
