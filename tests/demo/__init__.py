"""What scripts/demo shows: the real daemons between clients."""
