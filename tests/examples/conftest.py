import sys

from example_data import EXAMPLE

sys.path.insert(0, str(EXAMPLE))  # as for its scripts
