"""The survey: reads every file of a dataset once, and decides how all of them are to be read and split."""
