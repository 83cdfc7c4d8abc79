"""The results that users hold, and the calls that open, compare and test them."""
