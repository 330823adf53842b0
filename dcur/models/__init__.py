"""One folder for each kind of fitted model, above what all of them share."""
