"""What an accident costs with no guard, with skipped steps, and with `recover`."""
