"""What scripts/demo shows: the real daemons between two clients."""
