"""Traffic, churn and random kills on the real daemons, with a check of the books."""
