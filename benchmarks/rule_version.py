"""Names what the rules decide, apart from the code that decides it. The benchmarks key their results by it."""

# Raise one with any change to a decision in its traces in `tests/fixtures/traces`, and record those again.
RULE_VERSION = 2
RISING_RULE_VERSION = 3  # of runs whose rate may settle above the user's, as under `find_lr`


def rule_version(*, may_rise: bool) -> int:
    return RISING_RULE_VERSION if may_rise else RULE_VERSION
