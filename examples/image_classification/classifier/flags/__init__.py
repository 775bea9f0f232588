"""The command line, and the recipes that fill it in."""
