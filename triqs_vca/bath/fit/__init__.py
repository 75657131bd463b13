"""The few levels that stand for a continuous bath in the cluster."""
