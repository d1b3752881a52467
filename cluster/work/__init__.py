"""What a worker does with a partition, and the passes that give predictive figures."""
