"""Names what AutoDrop's rules decide, apart from the code that decides it. The benchmarks key their results by it."""

# Raise it with any change to a decision in the traces in `tests/fixtures/traces`, or to a recorded choice of a rate.
RULE_VERSION = 5
