"""DPO and GRPO through TRL, on a small pretrained model."""
