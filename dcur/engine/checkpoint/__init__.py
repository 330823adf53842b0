"""Keep the finished parts of a fit, so that it can go on after it was killed."""
