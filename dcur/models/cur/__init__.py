"""CUR and CX decompositions along one dimension."""
