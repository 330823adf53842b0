"""Split users' arrays into labels and values, and put the labels back on results."""
