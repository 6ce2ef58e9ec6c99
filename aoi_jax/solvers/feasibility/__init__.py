"""Whether any policy can meet the throughput targets, and keep the limits on costs."""
