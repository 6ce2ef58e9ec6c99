"""Whether any policy can meet the throughput targets."""
