"""A small core times actual fibers along every dimension."""
