"""The networks: their code, how they are built, and how they are published."""
