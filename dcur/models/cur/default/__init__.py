"""The default method: scan the data for candidates, then select among them."""
