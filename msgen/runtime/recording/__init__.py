"""What batches produce, gathered into a result in memory or in a store."""
