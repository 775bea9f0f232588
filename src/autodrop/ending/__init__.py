"""Where requests to end a run come from: a call, another terminal, or the clock. Imports no torch by itself."""
