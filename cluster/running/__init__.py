"""The stages of a run, its hold on the store, and the executors that take its partitions."""
