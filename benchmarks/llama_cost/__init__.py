"""What AutoDrop costs on a GPU, on a Llama-shaped model. See benchmarks/cost.md."""
