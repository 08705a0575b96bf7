"""The terms of open boundaries and of weakly imposed values."""
