"""What the values in a set's masks mean: which are background, classes and void."""
