"""Saved state: versioned JSON, and safetensors for each rank. docs/checkpoints.md describes the format."""
