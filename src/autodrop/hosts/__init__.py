"""What differs between Trainer, Accelerate and a plain loop."""
