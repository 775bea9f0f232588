"""Names what the rules decide, apart from the code that decides it. The benchmarks key their results by it."""

# Raise it with any change to a decision in `tests/fixtures/traces`, and record those again.
RULE_VERSION = 2
