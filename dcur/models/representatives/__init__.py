"""Representative slabs with weights, found by k-medoids."""
