"""Users' arrays as labels and values, and values with their labels again."""
