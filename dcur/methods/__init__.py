"""One folder per family of algorithms, written against the engine."""
