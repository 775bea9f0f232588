"""The experiments of the AutoDrop paper, through the image example. See docs/paper.md."""
