"""The experiments of the AutoDrop paper, through the image example. See benchmarks/paper/README.md."""
